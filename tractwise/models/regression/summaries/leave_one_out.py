"""Each row's likelihood with its own effects integrated out, for leave-one-out, and new outcomes to match.

Averaging over them removes the parameters that the row's outcome moves much, so that importance sampling can take the
outcome out. A suppressed count is scored by the probability of its range.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from tractwise.arrays import Flags, Floats
from tractwise.data.design import Design
from tractwise.errors import InputError
from tractwise.inference.sampling import workers
from tractwise.linalg.threads import cores
from tractwise.models.common.draws import flattened
from tractwise.models.common.inputs import Inputs
from tractwise.models.families.base import Extra
from tractwise.models.families.rows import as_suppressed, row_log_likelihood, slopes_of_rows
from tractwise.models.regression.spec.specification import Specification
from tractwise.models.regression.summaries.lag_areas import left_out_laws
from tractwise.models.regression.summaries.own_effects import OwnEffects

# Of the first draw's number in a block of them, and of each row's mean eta, `extra`, and any variance of that eta.
type Measure = Callable[[int, Floats, Extra, Floats | None], Floats]

_BLOCK = 2**15  # draws times rows
_FOR_CURVATURE = 200  # draws
_STEP = 1e-3  # of central differences, on eta's scale


def integrated_likelihood(spec: Specification, posterior: Any, scored: Design, rows: Flags) -> Floats:
    """log p(y_i | the parameters, the effects that are not its own), by draw, for these rows of `scored`.

    That is the fit's design, or one that shows outcomes which were hidden from it.
    """

    def measure(_: int, eta: Floats, extra: Extra, variance: Floats | None) -> Floats:
        return row_log_likelihood(spec.family, scored, rows, eta, extra, variance)

    return _over_own_effects(spec, posterior, rows, measure)


def left_out_replicates(spec: Specification, posterior: Any, seed: int) -> Floats:
    """By draw, new outcomes of the informative rows, from the law that `integrated_likelihood` scores.

    That is the mixed replication of Marshall and Spiegelhalter (2007).
    """
    design, rows = spec.design, spec.design.informative

    def measure(first: int, eta: Floats, extra: Extra, variance: Floats | None) -> Floats:
        rng = np.random.default_rng([seed, 9, first])
        eta = eta if variance is None else rng.normal(eta, np.sqrt(variance))
        return as_suppressed(design, spec.family.draw(rng, design.size[rows], eta, extra))

    return _over_own_effects(spec, posterior, rows, measure)


def _over_own_effects(spec: Specification, posterior: Any, rows: Flags, measure: Measure) -> Floats:
    flat = flattened({name: np.asarray(posterior[name]) for name in variables_of(spec)})
    design, family, count = spec.design, spec.family, len(flat["beta"])
    if spec.lag:
        return measure(0, *left_out_laws(spec.lag.process, design, flat, np.flatnonzero(rows)), None)
    own, step, fitted = _own_effects(spec, rows), _STEP * family.scales(design)[1], design.informative
    result, length = np.empty((count, rows.sum())), max(_BLOCK // len(design.y), 8)

    def read(draws: slice) -> tuple[dict[str, Floats], Floats, Extra]:
        some = {name: values[draws].astype(float, copy=False) for name, values in flat.items()}
        extra = np.hstack([some[name] for name in spec.extra_names]) if spec.extra_names else 1.0
        return some, some["beta"] @ design.X.T + (own.in_eta(some) if own else 0), extra

    def derivatives(eta: Floats, extra: Extra) -> tuple[Floats, Floats]:
        slopes, curvatures = np.zeros((2, *eta.shape))
        slopes[:, fitted], curvatures[:, fitted] = slopes_of_rows(family, design, eta[:, fitted], extra, step)
        return slopes, curvatures

    others, total = None, 1.0
    if own and own.moves_others(fitted):
        gap = max(count // _FOR_CURVATURE, 1)
        pieces = (read(slice(start, start + gap * length, gap)) for start in range(0, count, gap * length))
        sums = reduce(np.add, (derivatives(*piece[1:])[1].sum(0) for piece in pieces))
        usual = sums.clip(1e-100) * fitted / len(range(0, count, gap))  # a zero that may be structural can curve up
        others, total = own.of_others(usual), usual.sum()

    def fill(draws: slice) -> None:
        some, eta, extra = read(draws)
        if own is None:
            result[draws] = measure(draws.start, eta[:, rows], extra, None)
            return
        if others is None:
            shift, variance = own.moments(some)
        else:
            slopes, curvatures = derivatives(eta, extra)
            ratio = curvatures.sum(1, keepdims=True).clip(0) / total  # which follows a draw's dispersion
            shift, variance = own.moments(some, slopes, {pair: ratio * values for pair, values in others.items()})
        variance = variance.clip((_STEP * step) ** 2)
        result[draws] = measure(draws.start, eta[:, rows] + shift, extra, variance)

    with workers(None, cores()) as pool:
        list(pool.map(fill, (slice(start, start + length) for start in range(0, count, length))))
    return result


def is_approximate(spec: Specification) -> bool:
    """Whether rows share the effects that are integrated out, and so enter one another's integrals to second order."""
    own = _own_effects(spec, spec.design.informative)
    return bool(own and own.moves_others(spec.design.informative))


def _own_effects(spec: Specification, rows: Flags) -> OwnEffects | None:
    blocks = [effect.block(spec.design) for effect in spec.effects]
    return OwnEffects(blocks, np.flatnonzero(rows)) if blocks else None


def variables_of(spec: Specification) -> dict[str, list[str]]:
    """The variables that the likelihood is made from, and their own dimensions."""
    names = ["beta", *spec.priors.parameters, *(name for effect in spec.effects for name in effect.variables)]
    return {name: spec.dimensions.get(name, []) for name in names}


def check_outcome_hidden(inputs: Inputs, measure: str) -> None:
    if shows_outcome(inputs):
        raise InputError(
            f"{measure} cannot hide {inputs.design.outcome!r}, because the formula has it among the covariates too. "
            "Remove that term, and let area effects, such as spatial='car', carry the dependence."
        )


def shows_outcome(inputs: Inputs) -> bool:
    """Whether the covariates would show the model the outcomes that it is asked to predict."""
    try:
        formula = inputs.parsed()
    except InputError:  # a saved fit opens whatever its formula is
        return True
    shared = set(formula.outcome_columns) & set(formula.covariates)
    lagged = [term.partition("spatial_lag(")[2] for term in inputs.design.terms]
    return shared == set(formula.outcome_columns) or any(name in term for name in shared for term in lagged)
