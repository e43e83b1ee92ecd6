"""What a regression must pass before it is sampled, and the notes on hard data that it can still take."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tractwise.data import limits
from tractwise.data.columns import check_sampled
from tractwise.data.strata import determines, distinct_codes, stratum_codes
from tractwise.errors import InputError, check_option, check_whole, counted, first_few
from tractwise.inference.latent import Role
from tractwise.inference.sampling import Settings
from tractwise.inference.slice.sampler import ITERATIONS
from tractwise.models.common.cautions import all_at_bound, dominant_outcome, separating_terms
from tractwise.models.common.inputs import Inputs
from tractwise.models.effects import INTERACTIONS, TEMPORAL, Effect, InTime
from tractwise.models.families import Family
from tractwise.models.regression.spec.specification import Specification

_FEW = 4  # outcomes that are not zero, beyond the number of terms
_FOR_COUNTS = "Use spatial='sar', which lags the area effects, or tw.Panel if you have several periods."


def check_lag(inputs: Inputs, family: Family, name: str) -> None:
    """Refuse what spatial="lag" cannot be fitted with."""
    if not family.can_be_lagged:
        raise InputError(f"spatial='lag' needs family='normal', and cannot fit family={name!r}. {_FOR_COUNTS}")
    if terms := _lags_of_outcome(inputs):
        raise InputError(f"spatial='lag' lags the outcome itself. Remove {first_few(terms)} from the formula.")
    assert inputs.neighbours is not None
    inputs.neighbours.check_reach(inputs.design.ids)
    if inputs.neighbours.islands[inputs.design.places[inputs.design.observed]].all():
        raise InputError("spatial='lag' needs neighbours, and no area with an outcome has one. Check the weights.")


def check_effects(effects: Sequence[Effect]) -> None:
    for effect in effects:
        effect.check()
    for first, second in itertools.combinations(effects, 2):
        if shared := {first.name} & {second.name} or set(first.parameters) & set(second.parameters):
            raise InputError(
                f"{second.title} and the {first.title} effect would both be called {min(shared)!r}. For area effects "
                "with an independent part, use spatial='bym2' alone. Otherwise rename the column."
            )


def checked_in_time(time: Any, temporal: Any, interaction: Any) -> InTime:
    check_option("temporal", temporal, [None, *TEMPORAL])
    check_option("interaction", interaction, [None, *INTERACTIONS])
    for option, name in (in_time := InTime(temporal, interaction))._asdict().items():
        if name and time is None:
            raise InputError(f"{option}={name!r} needs to know each row's period. Name that column with time=.")
    return in_time


def extensions(spec: Specification) -> list[str]:
    """What the model has beyond CrimeStat's regressions, as the user wrote it. Few methods can fit these."""
    design, spatial = spec.design, spec.spatial
    asked = {
        f"spatial={spec.spatial_name!r}": spatial and (spatial.parameters != ("rho", "tau") or spatial.sums().shape[0]),
        **{effect.title: True for effect in spec.effects if effect is not spatial},
        "time=" if spec.inputs.calendar else "strata=": spec.inputs.row_keys and (spatial or spec.lags_outcome),
        "an area of areas= that has no row": design.on_map is not None
        and not spec.inputs.row_keys
        and spec.spatial_name,
        "suppressed=": design.suppressed,
        "zero_inflated=True": spec.zero_inflated,
    }
    return [name for name, present in asked.items() if present]


def refuse_extensions(spec: Specification, who: str, way_out: str = "Use method='mcmc' or 'nuts'.") -> None:
    if found := extensions(spec):
        raise InputError(f"{who} cannot fit {first_few(found)}. {way_out}")


def lacking_main_effects(spec: Specification) -> list[str]:
    """Notes if an interaction's constraints take out what no other effect or term puts back."""
    design, notes = spec.design, list[str]()
    for effect in (own for own in spec.effects if own.grid and own.grid.width > 1):
        assert effect.grid is not None
        if effect.grid.centred and not spec.spatial and spec.inputs.id_column not in spec.inputs.parsed().covariates:
            notes.append(
                f"{effect.title} sums to zero over time, so nothing gives an area a level of its own. "
                "Add spatial='bym2'."
            )
        has_path = spec.in_time.temporal or design.ids.names[1] in spec.inputs.parsed().covariates
        if effect.grid.sums.shape[0] and len(effect.variables) == 1 and not has_path:
            notes.append(
                f"{effect.title} sums to zero over the map, so only the covariates can move the areas together. "
                "Add temporal='rw1'."
            )
    return notes


def _strata_left_out(inputs: Inputs) -> list[str]:
    """A note if the rows are by strata that the model does not allow for."""
    adjusted = stratum_codes(inputs.table, inputs.adjusted_strata)
    lacking = [name for name in inputs.shared_strata if not determines(adjusted, distinct_codes(inputs.table[name]))]
    return [
        f"The formula lacks the strata {first_few(lacking)}, so risks and coefficients are not adjusted for them. "
        "strata= only tells the rows apart. To adjust, add them to the formula."
    ] * bool(lacking)


def _shared_exposure(inputs: Inputs, family: Family) -> list[str]:
    """A note if each of an area's strata has the area's whole exposure, as kinds of offence would."""
    design, name = inputs.design, inputs.size_column
    if not (inputs.strata and name and family.size_option == "exposure"):
        return []
    cells = pd.factorize(design.periods * len(inputs.areas) + design.places)[0]
    if (rows := np.bincount(cells).max()) == 1 or not determines(cells, pd.factorize(design.size)[0]):
        return []
    return [
        f"{name} is the same in all of an area's strata, so it is counted up to {rows:,} times, and an area's risk is "
        f"that of one stratum on average. If it is the whole area's, divide it by {rows:,} to get the area's whole "
        "rate, or give each stratum its own."
    ]


def strata_cautions(inputs: Inputs, family: Family) -> list[str]:
    """They are warnings too."""
    return _strata_left_out(inputs) + _shared_exposure(inputs, family)


def biased_lag(spec: Specification) -> list[str]:
    """A note if the neighbours' outcomes are among the terms."""
    terms = _lags_of_outcome(spec.inputs)
    way_out = "Pass spatial='lag', which allows for that." if spec.family.can_be_lagged else _FOR_COUNTS
    return [
        f"The coefficient of {first_few(terms)} is biased, as a rule away from zero, and the others with it: each "
        f"area's outcome feeds back into its neighbours', and this fit takes theirs as fixed. "
        f"Remove the term. {way_out}"
    ] * bool(terms)


def _lags_of_outcome(inputs: Inputs) -> list[str]:
    """In an outcome such as count / people, the first column is the one that is modelled."""
    formula = inputs.parsed()
    names = [name for name in formula.outcome_columns[:1] if name in formula.covariates]
    patterns = [rf"spatial_lag\(.*(?<![\w.]){re.escape(name)}(?![\w.])" for name in names]
    return [term for term in inputs.design.terms if any(re.search(pattern, term) for pattern in patterns)]


def check_samplable(spec: Specification) -> None:
    design, family = spec.design, spec.family
    way_out = "Check those counts, use method='ml', or model their logarithm with family='normal'."
    check_sampled(design.y, family.largest_sampled, design.ids, way_out)
    if _has_vague_dispersion(spec) and not design.y[design.observed].any():
        raise InputError(
            f"{design.outcome} is zero in every area, and CrimeStat's vague prior then lets {spec.extra_names[0]} "
            "run away. Use the default priors."
        )


def check_stored_draws(spec: Specification, settings: Settings, options: dict[str, Any]) -> None:
    """`options` are the method's own, with their defaults."""
    for name in ("blocks", "block_size", "iterations"):
        if options.get(name) is not None:
            check_whole(name, options[name], 1)
    # Warm-up holds its longest stage, which is about half of it.
    draws, rows = max(settings.draws, (settings.tune or 0) // 2), len(spec.design.y)
    if "iterations" in options:
        draws = min(draws, int(options["iterations"] or ITERATIONS))
    has_noise = any(unknown.role is Role.NOISE for unknown in spec.unknowns)
    latent = sum(effect.size for effect in spec.effects) + has_noise * rows
    values, way_out = len(spec.design.terms) + len(spec.unknowns), "Use fewer draws or chains, or a shorter tune"
    if "blocks" in options:
        values = values * int(options["blocks"]) + latent * min(int(options["block_size"]), rows) // rows
        way_out = "Use fewer draws, chains or blocks."
    else:
        values += latent
        way_out += ", or method='block', which keeps no area effects." if latent else "."
    limits.check_draws(settings.chains, draws, values, way_out)


def cautions_of(spec: Specification) -> list[str]:
    """Notes on hard data."""
    design, neighbours = spec.design, spec.inputs.neighbours
    side = spec.family.sides(design.y, design.size)
    found = dominant_outcome(design) + all_at_bound(design, side) + separating_terms(design, side) + biased_lag(spec)
    if (rows := int(design.observed.sum())) <= (unknown := len(design.terms) + len(spec.unknowns)):
        found.append(
            f"With {counted(rows, 'area')} for {counted(unknown, 'parameter')}, the errors are rough, "
            "and a sampled fit owes much to its priors."
        )
    found += [note for effect in spec.effects for note in effect.cautions()]
    if _has_vague_dispersion(spec) and np.count_nonzero(design.y[design.observed]) < len(design.terms) + _FEW:
        found.append(
            f"So few outcomes leave {spec.extra_names[0]} unbounded under CrimeStat's vague prior, and the expected "
            "outcomes can then be infinite. Use the default priors."
        )
    if spec.spatial and neighbours and not neighbours.is_dense and neighbours.islands.all():
        idle = "".join(f" and {own.name} keeps its prior" for own in spec.unknowns if own.shapes)
        found.append(f"No area has a neighbour, so the area effects are independent{idle}. Check the weights.")
    return found + lacking_main_effects(spec) + strata_cautions(spec.inputs, spec.family)


def _has_vague_dispersion(spec: Specification) -> bool:
    own = (unknown for unknown in spec.family.unknowns(1.0) if unknown.variance_power)
    return any(spec.priors.parameters.get(unknown.name) == unknown.crimestat for unknown in own)
