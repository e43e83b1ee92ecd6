"""A regression, fully specified: what its graph, its engines and its report are all made from."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tractwise.arrays import Floats
from tractwise.data.design import Design, centring
from tractwise.data.ids import keys, storable
from tractwise.errors import InputError
from tractwise.inference.latent import LatentModel, Parameter
from tractwise.inference.likelihoods import Outcome
from tractwise.inference.ml import Maximum
from tractwise.models import priors as prior_values
from tractwise.models.families import VARIANTS, Family, Unknown, family_of
from tractwise.models.inputs import Inputs
from tractwise.models.priors import density
from tractwise.models.regression.priors import Priors, default_coefficients
from tractwise.models.spatial import SPATIAL_PRIORS, SpatialPrior
from tractwise.results.storage import Record


def unknowns_of(inputs: Inputs, family: Family, spatial: SpatialPrior | None) -> tuple[Unknown, ...]:
    scale = family.scales(inputs.design)[1]
    of_effects = spatial.unknowns(inputs.neighbours, scale) if spatial and inputs.neighbours else ()
    return (*of_effects, *family.unknowns(scale))


@dataclass(frozen=True)
class Specification:
    inputs: Inputs
    family_name: str
    spatial_name: str | None
    priors: Priors
    variant: str | None = None

    @property
    def design(self) -> Design:
        return self.inputs.design

    @property
    def family(self) -> Family:
        return family_of(self.family_name, self.variant)

    @property
    def spatial(self) -> SpatialPrior | None:
        return SPATIAL_PRIORS[self.spatial_name] if self.spatial_name else None

    @property
    def title(self) -> str:
        return f"{self.family.title}{f'-{self.spatial.title}' if self.spatial else ''} regression"

    @cached_property
    def unknowns(self) -> tuple[Unknown, ...]:
        return unknowns_of(self.inputs, self.family, self.spatial)

    @property
    def extra_name(self) -> str | None:
        """The family's own parameter."""
        return next((unknown.name for unknown in self.family.unknowns(1.0)), None)

    @cached_property
    def mixing(self) -> Floats:
        """M in beta = M b, where the elements of b have the independent priors."""
        terms, X = self.design.terms, self.design.X[self.design.observed]
        return centring(terms, X.mean(0)) if self.priors.centred else np.eye(len(terms))

    @cached_property
    def coordinates(self) -> dict[str, list[int] | list[str]]:
        """Labels for ArviZ."""
        areas, observed = storable(self.design.ids), self.design.observed
        return {
            "term": list(self.design.terms),
            "area": areas.tolist(),
            self.outcome_dimension: areas[observed].tolist(),
        }

    @property
    def outcome_dimension(self) -> str:
        return "area" if self.design.observed.all() else "observed_area"

    @cached_property
    def latent(self) -> LatentModel:
        design, family, neighbours = self.design, self.family, self.inputs.neighbours
        y, size = design.y[design.observed], design.size[design.observed]
        offset, rough = (
            family.offset(design.size),
            np.full(len(design.y), family.rough_eta(y.sum(), size.sum())),
        )
        rough[design.observed] = family.rough_eta(y, size)
        return LatentModel(
            likelihood=family.likelihood,
            outcome=Outcome.of(design.y, design.size, design.observed, family.constant(y, size).sum()),
            offset=offset,
            X=design.X,
            mixing=self.mixing,
            coefficient_priors=tuple(density(prior) for prior in self.priors.coefficients.values()),
            parameters=tuple(self.parameter(unknown) for unknown in self.unknowns),
            field=self.spatial.field(neighbours) if self.spatial and neighbours else None,
            rough_eta=rough + offset,
            by_id=keys(design.ids).argsort(),
        )

    def maximise(self) -> Maximum:
        """The maximum of the likelihood without area effects."""
        design = self.design.subset(self.design.observed)
        if len(design.y) == len(design.terms):
            way_out = "Remove a term" if len(design.terms) > 1 else "Add rows"
            raise InputError(
                f"The formula has as many terms as there are rows ({len(design.y):,}), which leaves no errors. "
                f"{way_out}, or fit with method='mcmc', whose priors stand in for what the data lack."
            )
        return self.family.maximise(design.y, design.size, design.X)

    def with_notes(self, notes: Iterable[str]) -> "Specification":
        return replace(self, inputs=replace(self.inputs, notes=tuple(notes)))

    def with_inputs(self, inputs: Inputs) -> "Specification":
        """This model on other rows or fewer terms. A prior that was a default follows the new data."""
        was_default = {
            unknown.name for unknown in self.unknowns if self.priors.parameters[unknown.name] == unknown.default
        }
        parameters = self.priors.parameters | {
            unknown.name: unknown.default
            for unknown in unknowns_of(inputs, self.family, self.spatial)
            if unknown.name in was_default
        }
        before, after = (default_coefficients(design, self.family) for design in (self.design, inputs.design))
        own = {
            term: prior for term, prior in self.priors.coefficients.items() if term in after and prior != before[term]
        }
        return replace(self, inputs=inputs, priors=Priors(after | own, self.priors.centred, parameters))

    def parameter(self, unknown: Unknown) -> Parameter:
        prior, start = density(self.priors.parameters[unknown.name]), unknown.start
        if not prior.lower < start < prior.upper:
            start = (prior.lower + prior.upper) / 2 if np.isfinite(prior.upper) else prior.lower + start
        return Parameter(unknown.name, unknown.role, prior, start, unknown.variance_power)

    def to_record(self) -> Record:
        priors = {
            part: {name: prior_values.to_json(prior) for name, prior in getattr(self.priors, part).items()}
            for part in ("coefficients", "parameters")
        }
        fields = {"family": self.family_name, "spatial": self.spatial_name, "priors": priors}
        # Under its own name, a variant cannot be taken for its plain family by a reader that lacks it.
        fields |= {"family": self.variant} if self.variant else {}
        return self.inputs.to_record().with_fields(**fields, centred_intercept=self.priors.centred)

    @classmethod
    def from_record(cls, record: Record) -> "Specification":
        fields = record.fields
        coefficients, parameters = (
            {name: prior_values.from_json(prior) for name, prior in fields["priors"][part].items()}
            for part in ("coefficients", "parameters")
        )
        priors = Priors(coefficients, fields["centred_intercept"], parameters)
        variant = fields["family"] if fields["family"] in VARIANTS else None
        family = VARIANTS[variant][0] if variant else fields["family"]
        return cls(Inputs.from_record(record), family, fields["spatial"], priors, variant)
