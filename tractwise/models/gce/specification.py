"""A GCE model, fully specified, and the dual problem that it poses under each error structure."""

from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Flags, Floats
from tractwise.data.design import Design
from tractwise.errors import InputError
from tractwise.inference.dual.newton import Solution, UnboundedError, maximise, one_blas_thread
from tractwise.inference.dual.problem import Dual, Source
from tractwise.models.common.cautions import separated
from tractwise.models.common.inputs import Inputs
from tractwise.models.gce.distances import Distances, OwnDistances
from tractwise.models.gce.structures import STRUCTURES, Link, Structure
from tractwise.models.gce.supports import Supports
from tractwise.storage.saved_file import Record
from tractwise.weights.decay import Decay, check_within
from tractwise.weights.distance import Distance, apply_rule, rule_to_json

_NEAR = 6  # areas, about as many as border on one


class Posed(NamedTuple):
    """A dual over the fitted areas, in the whitened design X `basis`."""

    dual: Dual
    basis: Floats
    link: Link
    shared: float  # the mean share of a row of A that is off the diagonal


@dataclass(frozen=True)
class Specification:
    inputs: Inputs  # its design's size is T
    errors: str
    supports: Supports
    rule: Distance | None
    distances: Distances | None

    @property
    def design(self) -> Design:
        return self.inputs.design

    @property
    def structure(self) -> Structure:
        return STRUCTURES[self.errors]

    @cached_property
    def seen(self) -> Flags | slice:
        """Picks the fitted rows, without a copy where that is all of them."""
        return slice(None) if self.design.observed.all() else self.design.observed

    @cached_property
    def log_signal_prior(self) -> Floats:
        return self.supports.log_signal_prior(self.inputs.table, self.design.ids)

    @cached_property
    def log_area_prior(self) -> Floats:
        return self.supports.log_area_prior(self.inputs.table[self.design.observed], self.design.ids[self.seen])

    @cached_property
    def fitted_weights(self) -> sp.csr_array | None:
        neighbours, observed = self.inputs.neighbours, self.design.observed
        return None if neighbours is None else (neighbours if observed.all() else neighbours.subset(observed)).matrix

    @cached_property
    def fitted_distances(self) -> Distances | None:
        return None if self.distances is None else self.distances.subset(self.design.observed)

    def near_areas(self) -> sp.csr_array | None:
        """Links among the fitted areas to test residuals on: the weights, or else the pairs that are closest."""
        distances, areas = self.fitted_distances, int(self.design.observed.sum())
        if self.fitted_weights is not None or distances is None:
            return self.fitted_weights
        apart = distances.nearest(min(_NEAR, areas - 1))
        if not np.isfinite(reach := float(np.median(apart))):
            return None
        if isinstance(distances, Decay):
            try:
                check_within(distances, reach, "")
            except InputError:  # a check that nobody asked for must not stop the report
                return None
        rows, columns, _ = map(np.concatenate, zip(*distances.within(reach), strict=True))
        return sp.csr_array((np.ones(len(rows)), (rows, columns)), (areas, areas))

    def check_priors(self) -> None:
        """Read the priors' columns now, so that a fault in them is found before any fitting."""
        _ = self.log_signal_prior, self.log_area_prior

    def signal(self, basis: Floats) -> Source:
        """For every area, fitted or not."""
        return Source(
            self.design.X @ basis, np.array(self.supports.signal_support), self.log_signal_prior, self.design.size
        )

    def pose(self, errors: str, basis: Floats) -> Posed:
        structure, seen = STRUCTURES[errors], self.seen
        with one_blas_thread():
            X, support, log_prior, trials = self.signal(basis)
            signal = Source(X[seen], support, log_prior[:, seen], trials[seen])
            link = structure.link(len(signal.X), self.fitted_weights, self.fitted_distances)
            spread, shared = link.spread(signal.X)
        by_area = self.log_area_prior if structure.pooled else np.zeros(len(spread))
        log_prior = np.log(self.supports.error_prior)[:, None] + by_area
        noise = Source(spread, np.array(self.supports.error_support), log_prior, signal.trials)
        return Posed(Dual(self.design.y[seen], signal, noise, structure.pooled), basis, link, shared)

    def solve(self, posed: Posed) -> Solution:
        try:
            return maximise(posed.dual)
        except UnboundedError as escape:
            raise InputError(
                "The dual has no finite maximum, because of separation: "
                f"{self.separated(posed.basis @ escape.direction)}. "
                "Remove or merge those terms, or use errors='heteroskedastic', which always has a maximum."
            ) from None

    def to_record(self) -> Record:
        options: dict[str, Any] = {"errors": self.errors, "distance": self.rule and rule_to_json(self.rule)}
        record = self.inputs.to_record().with_fields(**options, **asdict(self.supports))
        own = {"distances": self.distances.matrix} if isinstance(self.distances, OwnDistances) else {}
        return record.with_arrays(**own)

    @classmethod
    def from_record(cls, record: Record) -> "Specification":
        inputs, saved = Inputs.from_record(record), record.fields
        rule = Distance(**saved["distance"]) if saved["distance"] else None
        own = OwnDistances(record.arrays["distances"]) if "distances" in record.arrays else None
        supports = Supports.checked(*(saved[field.name] for field in fields(Supports)))
        if saved["errors"] not in STRUCTURES:
            raise KeyError(saved["errors"])
        return cls(
            inputs, saved["errors"], supports, rule, apply_rule(rule, inputs.table, inputs.design.ids) if rule else own
        )

    def separated(self, direction: Floats) -> str:
        """What a direction of separation means, in words."""
        return separated(self.design, direction)
