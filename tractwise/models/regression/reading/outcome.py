"""A graph's observed variables, as a family over rows whose eta is linear."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor.basic import MakeVector

from tractwise.data.design import Design, Suppressed
from tractwise.errors import first_few
from tractwise.inference.latent import Role
from tractwise.models.families import Family, family_of
from tractwise.models.regression.reading.expressions import Expressions, as_formula, as_linear, is_unknown
from tractwise.models.regression.reading.formulas import Formula, UnreadableError, complement
from tractwise.models.regression.reading.linear import Linear, rearranged

# By PyMC's name: the family, and what the inputs of its Op are. A negative binomial's p is psi / (psi + mu).
_DISTRIBUTIONS: dict[str, tuple[str, tuple[str | Role, ...]]] = {
    "Poisson": ("poisson", ("mean",)),
    "NegativeBinomial": ("poisson_gamma", (Role.DISPERSION, "p")),
    "Binomial": ("binomial", ("trials", "mean")),
    "Bernoulli": ("binomial", ("mean",)),
    "Normal": ("normal", ("mean", Role.DISPERSION)),
}


class Rows(NamedTuple):
    family: Family
    design: Design  # without covariates. Its size is the trials, or else 1: an exposure is a part of eta.
    eta: Linear
    theta: Mapping[Role, Formula]  # the family's parameters


def read_rows(graph: Any, expressions: Expressions) -> Rows:
    variables = sorted(graph.observed_RVs, key=lambda own: _width(own) is not None)
    if not variables:
        raise UnreadableError("it has no observed variable")
    if (
        len(variables) > 1 + (_width(variables[-1]) is not None)
        or sum(_width(own) is not None for own in variables) > 1
    ):
        raise UnreadableError(f"it has more than one likelihood ({first_few(own.name for own in variables)})")
    parts = [_rows(own, expressions.value(graph.rvs_to_values[own]), expressions.value) for own in variables]
    if (width := _width(variables[-1])) is None:
        return parts[0]
    y, size = (np.concatenate([getattr(own.design, name) for own in parts]) for name in ("y", "size"))
    hidden = np.arange(len(y)) >= len(y) - len(parts[-1].design.y)
    if parts[0].theta != parts[-1].theta or np.ptp(y[hidden]):
        raise UnreadableError(f"{variables[-1].name} has been changed")
    design = _design(np.where(hidden, np.nan, y), size, Suppressed(hidden, int(y[-1]), int(y[-1]) + width))
    return parts[0]._replace(design=design, eta=rearranged([own.eta for own in parts], lambda *each: np.hstack(each)))


def _width(variable: Any) -> int | None:
    return variable.owner.op.outcome.width if hasattr(variable.owner.op, "outcome") else None


def _rows(variable: Any, y: Any, value_of: Callable[[Any], Any]) -> Rows:
    name, zeros = variable.name, dict[Role, Formula]()
    if isinstance(variable.owner.op, pm.Mixture):
        variable, zeros[Role.ZEROS] = _counts_and_zeros(variable, value_of)
    op = variable.owner.op
    if hasattr(op, "outcome") and not zeros:
        family, inputs = op.outcome[:2]
    elif known := [own for kind, own in _DISTRIBUTIONS.items() if isinstance(op, getattr(pm, kind))]:
        if zeros and family_of(known[0][0], None).law is None:
            raise UnreadableError(f"{name} has structural zeros, and is not a count")
        family, inputs = family_of(known[0][0], None, bool(zeros)), known[0][1]
    else:
        raise UnreadableError(f"the distribution of {name} is not one of {', '.join(_DISTRIBUTIONS)}")
    given = dict(zip(inputs, map(value_of, op.dist_params(variable.owner)), strict=True))
    if is_unknown(y) or is_unknown(trials := given.get("trials", 1)):
        raise UnreadableError(f"the data or the trials of {name} are not known")
    if "p" in given:
        odds, log_psi = as_linear(given["p"], "logit"), as_linear(given[Role.DISPERSION], "log")
        eta = odds and log_psi and log_psi + -odds
    else:
        eta = as_linear(given["mean"], family.link)
    if eta is None:
        raise UnreadableError(f"the mean of {name} is not linear under the {family.link} link")
    theta = {role: _one_number(own, name) for role, own in given.items() if isinstance(role, Role)}
    try:
        size, eta = np.broadcast_to(trials, np.shape(y)), eta.broadcast(np.shape(y))
    except ValueError:
        raise UnreadableError(f"{name} has data of shape {np.shape(y)}, and a mean of shape {eta.shape}") from None
    design = _design(np.ravel(y).astype(float), size.ravel().astype(float))
    return Rows(family, design, eta.taken(np.arange(eta.size)), theta | zeros)


def _counts_and_zeros(mixture: Any, value_of: Callable[[Any], Any]) -> tuple[Any, Formula]:
    """The counts and the share of structural zeros, of a mixture such as `pm.ZeroInflatedPoisson`."""
    weights, *components = mixture.owner.op.dist_params(mixture.owner)
    is_zero = [
        isinstance(op := own.owner.op, pm.DiracDelta) and as_formula(value_of(*op.dist_params(own.owner))) == 0
        for own in components
    ]
    if sorted(is_zero) != [False, True]:
        raise UnreadableError(f"{mixture.name} is a mixture, and not of zeros and counts")
    is_listed = weights.owner and isinstance(weights.owner.op, MakeVector)
    counts = is_zero.index(False)
    share = as_formula(value_of(weights.owner.inputs[counts] if is_listed else weights[..., counts]))
    if share is None:
        raise UnreadableError(f"the share of zeros in {mixture.name} is not one number from 0 to 1 for all the rows")
    return components[counts], complement(share)


def _one_number(value: Any, name: str) -> Formula:
    if (formula := as_formula(value)) is None:
        raise UnreadableError(f"the dispersion of {name} is not one number for all the rows, with a lower bound")
    return formula


def _design(y: Any, size: Any, suppressed: Suppressed | None = None) -> Design:
    return Design(pd.RangeIndex(len(y)), "y", y, size, np.ones((len(y), 1)), ("Intercept",), suppressed=suppressed)
