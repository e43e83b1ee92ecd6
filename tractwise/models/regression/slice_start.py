"""Where the slice scheme's chains start."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tractwise.errors import InputError, check_option, counted, first_few
from tractwise.inference.latent import Role
from tractwise.models.regression.spec.specification import Specification

_CRIMESTAT = {"rho": 0.5, "tau": 1.0, "psi": 1.0}


def starting_values(spec: Specification, start: Any) -> dict[str, Any]:
    """beta and each parameter: CrimeStat's defaults, under the maximum-likelihood estimates or the user's own."""
    parameters = {unknown.name: spec.parameter(unknown) for unknown in spec.unknowns}
    suggested, given = _CRIMESTAT, dict[str, Any]()
    if isinstance(start, str):
        check_option("start", start, ["ml"])
        maximum = spec.maximise()
        if maximum.runaway.any():
            raise InputError("start='ml' needs a finite maximum, and this model has none. Leave out start.")
        given = {"beta": maximum.beta}
        found = [name for name, parameter in parameters.items() if parameter.role is Role.DISPERSION]
        suggested = suggested | dict.fromkeys(found, math.nan if maximum.at_bound else maximum.extra)
    elif isinstance(start, Mapping):
        given = dict(start)
    elif start is not None:
        raise InputError(f"start must be 'ml' or a dict such as {{'rho': 0.9, 'beta': [4.5, 0.3]}}, not {start!r}.")
    for name in given:
        check_option("name in start", name, ["beta", *parameters])
    values = {"beta": _coefficients(given.get("beta", {}), spec)}
    for name, parameter in parameters.items():
        value, (lower, upper) = given.get(name, suggested.get(name, math.nan)), parameter.prior[:2]
        allowed = isinstance(value, numbers.Real) and lower < float(value) < upper
        if name in given and not allowed:
            raise InputError(f"The start of {name} must lie between {lower:g} and {upper:g}, not at {value!r}.")
        values[name] = value if allowed else parameter.start
    return values


def _coefficients(given: Any, spec: Specification) -> Any:
    terms = spec.design.terms
    if isinstance(given, Mapping | pd.Series):
        for term in dict(given):
            check_option("term in start['beta']", term, terms)
        given = [given.get(term, 0.0) for term in terms]
    beta = pd.to_numeric(np.ravel(given), errors="coerce").astype(float)
    if len(beta) != len(terms) or not np.isfinite(beta).all():
        raise InputError(f"start['beta'] needs {counted(len(terms), 'finite number')}, for {first_few(terms, 20)}.")
    with np.errstate(over="ignore"):
        if not np.isfinite(spec.family.rate(spec.design.X @ beta, 1.0)).all():
            raise InputError("start['beta'] gives an infinite mean. Give it in the covariates' own units.")
    return beta
