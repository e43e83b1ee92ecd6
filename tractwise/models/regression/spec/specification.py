"""A regression, fully specified: what its graph, its engines and its report are all made from."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.design import Design, centring
from tractwise.data.ids import keys, storable
from tractwise.errors import InputError
from tractwise.inference.densities import Density
from tractwise.inference.lag.likelihood import Likelihood
from tractwise.inference.lag.process import Determinant, Process
from tractwise.inference.latent import LatentModel, Parameter
from tractwise.inference.ml import Maximum
from tractwise.models.common import priors as prior_values
from tractwise.models.common.inputs import Inputs
from tractwise.models.common.priors import density
from tractwise.models.effects import SPATIAL_PRIORS, AreaEffect, Effect, InTime, effects_of
from tractwise.models.effects.spatial import LAG, LAG_RHO, Conditional
from tractwise.models.families import VARIANTS, Family, Unknown, family_of
from tractwise.models.families.rows import engine_outcome
from tractwise.models.regression.spec.priors import Priors, default_coefficients, with_ranges_filled
from tractwise.storage.saved_file import Record

_INFLATED = "zero_inflated_"


def unknowns_of(inputs: Inputs, family: Family, spatial_name: str | None, in_time: InTime) -> tuple[Unknown, ...]:
    scales = family.scales(inputs.design)
    of_effects = (
        unknown for effect in effects_of(inputs, spatial_name, in_time) for unknown in effect.unknowns(scales)
    )
    return (*[LAG_RHO] * (spatial_name == LAG), *of_effects, *family.unknowns(scales[1]))


def parameter_of(unknown: Unknown, prior: Density) -> Parameter:
    start = unknown.start
    if not prior.lower < start < prior.upper:
        start = (prior.lower + prior.upper) / 2 if np.isfinite(prior.upper) else prior.lower + start
    return Parameter(unknown.name, unknown.role, prior, start, unknown.variance_power, unknown.shapes)


def rough_eta(family: Family, design: Design) -> Floats:
    """A first guess for each row, without the offset."""
    y, size = (own[design.informative] for own in (with_ranges_filled(design, family).y, design.size))
    rough = np.full(len(design.y), family.rough_eta(y.sum(), size.sum()))
    rough[design.informative] = family.rough_eta(y, size)
    return rough


@dataclass(frozen=True)
class Specification:
    inputs: Inputs
    family_name: str
    spatial_name: str | None
    priors: Priors
    variant: str | None = None
    zero_inflated: bool = False
    in_time: InTime = field(default_factory=InTime)

    @property
    def design(self) -> Design:
        return self.inputs.design

    @property
    def family(self) -> Family:
        return family_of(self.family_name, self.variant, self.zero_inflated)

    @cached_property
    def effects(self) -> tuple[Effect, ...]:
        return effects_of(self.inputs, self.spatial_name, self.in_time, self.family.scales(self.design)[0])

    @property
    def spatial(self) -> AreaEffect | None:
        """The area effects, if there are any."""
        return next((effect for effect in self.effects if isinstance(effect, AreaEffect)), None)

    @property
    def lags_outcome(self) -> bool:
        return self.spatial_name == LAG

    @cached_property
    def lag(self) -> Likelihood | None:
        """The likelihood, if the outcome is lagged."""
        if not (self.lags_outcome and (neighbours := self.inputs.neighbours)):
            return None
        table = Conditional(neighbours, self.inputs.areas).determinant
        process = Process(neighbours.standardised, ~self.design.observed)
        return Likelihood(process, Determinant(table, int(process.islands.sum())), self.design.y, self.design.X)

    @cached_property
    def lag_shift(self) -> Floats:
        """s in beta = M (b - rho s). The lag carries rho of the outcome's level, which a default prior allows for."""
        pairs = zip(
            self.priors.coefficients.values(), default_coefficients(self.design, self.family).values(), strict=True
        )
        return np.array(
            [density(own).centre * np.allclose(density(own), density(usual), atol=0) for own, usual in pairs]
        )

    @property
    def title(self) -> str:
        prior = SPATIAL_PRIORS.get(self.spatial_name or "")
        kind = f"-{prior.title}" if prior else " spatial lag" * self.lags_outcome
        return f"{self.family.title}{kind}{' space-time' * any(self.in_time)} regression"

    @cached_property
    def unknowns(self) -> tuple[Unknown, ...]:
        return unknowns_of(self.inputs, self.family, self.spatial_name, self.in_time)

    @property
    def extra_names(self) -> tuple[str, ...]:
        """The columns of what the family takes as `extra`."""
        return tuple(unknown.name for unknown in self.family.unknowns(1.0))

    @cached_property
    def mixing(self) -> Floats:
        """M in beta = M b, where the elements of b have the independent priors."""
        terms, X = self.design.terms, self.design.X[self.design.informative]
        return centring(terms, X.mean(0)) if self.priors.centred else np.eye(len(terms))

    @cached_property
    def coordinates(self) -> dict[str, list[int] | list[str]]:
        """Labels for ArviZ."""
        design, rows = self.design, _as_coordinate(self.design.ids)
        labels = {effect.dimension: _as_coordinate(effect.labels).tolist() for effect in self.effects}
        return {"term": list(design.terms), "area": storable(self.inputs.areas).tolist(), **labels} | {
            self.row_dimension: rows.tolist(),
            self.outcome_dimension: rows[design.observed].tolist(),
            self.scored_dimension: rows[design.informative].tolist(),
        }

    @property
    def dimensions(self) -> dict[str, list[str]]:
        """Of each variable that has any."""
        of_effects = {name: [effect.dimension] for effect in self.effects for name in effect.variables}
        return {"beta": ["term"], "beta_unlagged": ["term"], "e": [self.row_dimension]} | of_effects

    @property
    def row_dimension(self) -> str:
        return "area" if self.design.on_map is None else "row"

    @property
    def outcome_dimension(self) -> str:
        """Of the rows whose outcome is known."""
        return self.row_dimension if self.design.observed.all() else f"observed_{self.row_dimension}"

    @property
    def scored_dimension(self) -> str:
        """Of those and the suppressed ones."""
        return f"scored_{self.row_dimension}" if self.design.censored.any() else self.outcome_dimension

    @cached_property
    def latent(self) -> LatentModel:
        design, family = self.design, self.family
        offset = family.offset(design.size)
        return LatentModel(
            family.likelihood,
            *engine_outcome(family, self.design),
            offset=offset,
            X=design.X,
            mixing=self.mixing,
            coefficient_priors=tuple(density(prior) for prior in self.priors.coefficients.values()),
            parameters=tuple(self.parameter(unknown) for unknown in self.unknowns),
            blocks=tuple(effect.block(design) for effect in self.effects),
            rough_eta=rough_eta(family, design) + offset,
            by_id=keys(design.ids).argsort(),
        )

    def maximise(self) -> Maximum:
        """The maximum of the likelihood without area effects."""
        design = self.design.only_observed()
        if len(design.y) <= len(design.terms) + self.lags_outcome:
            way_out = "Remove a term" if len(design.terms) > 1 else "Add rows"
            raise InputError(
                f"The formula{', with the lag,' * self.lags_outcome} has as many terms as there are rows "
                f"({len(design.y):,}), which leaves no errors. "
                f"{way_out}, or fit with method='mcmc', whose priors stand in for what the data lack."
            )
        return self.lag.maximise() if self.lag else self.family.maximise(design.y, design.size, design.X)

    def log_likelihood_at(self, found: Maximum) -> float:
        """The sum of the rows' own, without area effects or a lag."""
        design = self.design.only_observed()
        return float(self.family.log_likelihood(design.y, design.size, design.X @ found.beta, found.extra).sum())

    def with_notes(self, notes: Iterable[str]) -> "Specification":
        return replace(self, inputs=replace(self.inputs, notes=tuple(notes)))

    def with_inputs(self, inputs: Inputs) -> "Specification":
        """This model on other rows or fewer terms. A prior that was a default follows the new data."""
        was_default = {
            unknown.name for unknown in self.unknowns if self.priors.parameters[unknown.name] == unknown.default
        }
        parameters = self.priors.parameters | {
            unknown.name: unknown.default
            for unknown in unknowns_of(inputs, self.family, self.spatial_name, self.in_time)
            if unknown.name in was_default
        }
        before, after = (default_coefficients(design, self.family) for design in (self.design, inputs.design))
        own = {
            term: prior for term, prior in self.priors.coefficients.items() if term in after and prior != before[term]
        }
        return replace(self, inputs=inputs, priors=Priors(after | own, self.priors.centred, parameters))

    def parameter(self, unknown: Unknown) -> Parameter:
        return parameter_of(unknown, density(self.priors.parameters[unknown.name]))

    def to_record(self) -> Record:
        priors = {
            part: {name: prior_values.to_json(prior) for name, prior in getattr(self.priors, part).items()}
            for part in ("coefficients", "parameters")
        }
        fields = {"family": self.family_name, "spatial": self.spatial_name, "priors": priors}
        # Under its own name, a variant cannot be taken for its plain family by a reader that lacks it.
        fields |= {"family": self.variant} if self.variant else {}
        fields |= {"family": f"{_INFLATED}{fields['family']}"} if self.zero_inflated else {}
        fields |= {name: own for name, own in self.in_time._asdict().items() if own}
        return self.inputs.to_record().with_fields(**fields, centred_intercept=self.priors.centred)

    @classmethod
    def from_record(cls, record: Record) -> "Specification":
        fields = record.fields
        coefficients, parameters = (
            {name: prior_values.from_json(prior) for name, prior in fields["priors"][part].items()}
            for part in ("coefficients", "parameters")
        )
        priors = Priors(coefficients, fields["centred_intercept"], parameters)
        name = fields["family"].removeprefix(_INFLATED)
        variant = name if name in VARIANTS else None
        family = VARIANTS[variant][0] if variant else name
        inputs, in_time = Inputs.from_record(record), InTime(*map(fields.get, InTime._fields))
        return cls(inputs, family, fields["spatial"], priors, variant, name != fields["family"], in_time)


def _as_coordinate(labels: pd.Index) -> pd.Index:
    if labels.nlevels == 1:
        return storable(labels)
    levels = (keys(level)[codes] for level, codes in zip(labels.levels, labels.codes, strict=True))
    return pd.Index(list(map(", ".join, zip(*levels, strict=True))), object)
