"""A panel's parameters by name, and their places in the engines' vector."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.errors import InputError, check_option, counted, first_few
from tractwise.inference.eis.counts import BETA, KAPPA, RHO, TAU
from tractwise.inference.eis.region import LEAST_SIGMA, max_eigenvalue
from tractwise.models.panel.spec.specification import PanelInputs

_LEADING = ("kappa", "rho", "sigma_tau", "sigma_e", "sigma_xi", "sigma_period")


def as_fixed(fixed: Any) -> dict[str, float]:
    given = _as_dict({} if fixed is None else fixed, "fixed")
    return {name: float(value) if isinstance(value, numbers.Real) else value for name, value in given.items()}


def held_values(fixed: Any, inputs: PanelInputs) -> Floats:
    """The engines' leading parameters, with NaN where they are free."""
    held = np.full(BETA, np.nan)
    for name, value in as_fixed(fixed).items():
        check_option("parameter in fixed", name, [own for own in inputs.parameters if own in _LEADING])
        held[_LEADING.index(name)] = _checked(name, value, LEAST_SIGMA)
    _check_stationary(inputs, *np.nan_to_num(held[:TAU]))
    return held


def vector(given: Any, inputs: PanelInputs) -> Floats:
    given = _as_dict(given, "The parameters")
    names = (*inputs.parameters, "beta")
    for name in given:
        check_option("parameter", name, names)
    if lacking := [name for name in names if name not in given]:
        raise InputError(f"The parameters lack {first_few(lacking)}. This model has {', '.join(names)}.")
    leading = [_checked(name, given.get(name, 1.0), 1e-6) for name in _LEADING]
    _check_stationary(inputs, leading[KAPPA], leading[RHO])
    level = [_checked("mu_xi", given["mu_xi"], 0)] if inputs.unconditional else []
    return np.array([*leading, *_coefficients(given["beta"], inputs.terms), *level])


def with_a_start(inputs: PanelInputs, at: Floats) -> PanelInputs:
    """The panel as it is, or from the conditional start if this kappa and rho rule out the stationary one."""
    kappa, rho = np.nan_to_num(at[:TAU])
    if inputs.stationary and max_eigenvalue(inputs.counts, kappa, rho) >= 1:
        return inputs.conditional(f"A process with kappa = {kappa:g} and rho = {rho:g} is not stationary")
    return inputs


def _coefficients(beta: Any, terms: tuple[str, ...]) -> list[float]:
    if isinstance(beta, Mapping | pd.Series) and set(beta.keys()) == set(terms):
        beta = [beta[term] for term in terms]
    named = isinstance(beta, Mapping) or (isinstance(beta, pd.Series) and beta.index.dtype.kind != "i")
    if named or np.shape(np.atleast_1d(beta)) != (len(terms),):
        raise InputError(f"beta needs {counted(len(terms), 'value')}, by name or in order: {first_few(terms, 30)}.")
    return [_checked("beta", value, 0) for value in np.atleast_1d(beta).tolist()]


def _checked(name: str, value: Any, least_sigma: float) -> float:
    if not isinstance(value, numbers.Real) or not np.isfinite(number := float(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if name == "rho" and not -1 < number < 1:
        raise InputError(f"rho must lie between -1 and 1, not {value!r}.")
    if name.startswith("sigma") and number < least_sigma:
        raise InputError(f"{name} must be at least {least_sigma:g}, which is as good as zero; it is {value!r}.")
    return float(np.log(number)) if name.startswith("sigma") else number


def _check_stationary(inputs: PanelInputs, kappa: float, rho: float) -> None:
    if inputs.unconditional and max_eigenvalue(inputs.counts, kappa, rho) >= 1:
        raise InputError(
            f"The unconditional start needs a stationary process, and kappa = {kappa:g} with rho = {rho:g} is not. "
            "Keep kappa + rho below 1, or use initial='conditional'."
        )


def _as_dict(given: Any, what: str) -> dict[str, Any]:
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{what} must be a dict from names to numbers, not a {type(given).__name__}.")
    return dict(given)
