"""A quick maximum of any family's likelihood, for advice on the choice of a model. It gives no errors.

A smooth is stood in for by a fixed spline, a group by lightly shrunk intercepts, and a varying slope by its mean.
"""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.interpolate import CubicSpline
from scipy.linalg import orth
from scipy.optimize import minimize
from scipy.special import expit, logit

from tractwise.arrays import Floats
from tractwise.data.design import Design
from tractwise.inference.latent import Role
from tractwise.models.families.base import Extra, Family
from tractwise.models.families.rows import row_log_likelihood, slopes_of_rows

_KNOTS = 5
_GROUP_SD = 0.5  # of eta's scale
_STEP, _REACH = 1e-3, 15.0  # of central differences; and how far a parameter's log or log odds may go from its start


def bends(values: Floats) -> Floats:
    """The columns that a natural cubic spline has beyond a line."""
    knots = np.quantile(np.unique(values), np.linspace(0, 1, _KNOTS))
    return CubicSpline(knots, np.eye(_KNOTS)[:, 1:-1], bc_type="natural")(values)


def fixed_columns(design: Design) -> Floats:
    return np.hstack([design.X, *(bends(term.values) for term in design.effect_terms.values() if term.kind == "s")])


def penalised_maximum(family: Family, design: Design) -> tuple[Floats, Extra, float]:
    """eta, the family's parameters and the penalised log likelihood, by L-BFGS in coordinates of about unit error."""
    (scale, noise), rows = family.scales(design), design.informative
    y = np.where(design.censored, np.mean(design.suppressed[1:]) if design.suppressed else 0, design.y)
    y = np.minimum(y, design.size) if family.size_option == "trials" else y
    rough, unknowns, step = family.rough_eta(y, design.size), family.unknowns(noise), _STEP * noise
    is_share = np.array([unknown.role is Role.ZEROS for unknown in unknowns], bool)
    starts, width = np.array([unknown.start for unknown in unknowns]), 3 / np.sqrt(len(y))
    centre = np.where(is_share, logit(starts * is_share + 0.5 * ~is_share), np.log(starts))

    def extra_at(free: Floats) -> Any:
        values = np.where(is_share, expit(centre + width * free), np.exp(centre + width * free))
        return values if len(values) > 1 else values[0] if len(values) else 1.0

    weights = np.maximum(slopes_of_rows(family, design, rough, extra_at(0 * centre), step)[1], 0.1 / noise**2)
    X, roots = fixed_columns(design), np.sqrt(weights)
    basis = orth(X / np.linalg.norm(X, axis=0) * roots[:, None]) / roots[:, None]
    groups = _indicators(design)
    widths = (weights @ groups + (_GROUP_SD * scale) ** -2) ** -0.5
    groups, ridge = groups * widths, (widths / (_GROUP_SD * scale)) ** 2
    cuts = np.cumsum([basis.shape[1], len(ridge)])

    def loss(point: Floats) -> tuple[float, Floats]:
        beta, u, free = np.split(point, cuts)
        eta = basis @ beta + groups @ u

        def total(free: Floats) -> float:
            return float(row_log_likelihood(family, design, rows, eta, extra_at(free)).sum())

        score = slopes_of_rows(family, design, eta, extra_at(free), step / 10)[0]
        own = [(total(free + move) - total(free - move)) / (2 * _STEP) for move in _STEP * np.eye(len(free))]
        return ridge @ u**2 / 2 - total(free), -np.concatenate([score @ basis, score @ groups - ridge * u, own])

    start = np.concatenate([(weights * rough) @ basis, 0 * ridge, 0 * centre])
    bounds = [(None, None)] * cuts[-1] + [(-_REACH / width, _REACH / width)] * len(centre)
    with np.errstate(over="ignore", invalid="ignore"):
        found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"gtol": 3e-3, "ftol": 1e-12})
    beta, u, free = np.split(found.x, cuts)
    return basis @ beta + groups @ u, extra_at(free), -float(found.fun)


def _indicators(design: Design) -> sp.csr_array:
    """A column for each level of each group."""
    rows = np.arange(len(design.y))
    levels = [pd.factorize(term.values)[0] for term in design.effect_terms.values() if term.kind == "group"]
    columns = [sp.csr_array((np.ones(len(rows)), (rows, codes))) for codes in levels]
    return sp.hstack([sp.csr_array((len(rows), 0)), *columns], "csr")
