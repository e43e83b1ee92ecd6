"""The effects that a formula asks for: (1 | g), s(x) and varying(x)."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.interpolate import BSpline
from scipy.linalg import null_space

from tractwise.arrays import Floats, Integers
from tractwise.data.design import Design
from tractwise.errors import InputError, counted, first_few, warn_of
from tractwise.models.common.inputs import Inputs
from tractwise.models.common.new_rows import NewRows
from tractwise.models.effects.base import (
    ByRow,
    Posterior,
    Scaled,
    Scales,
    one_each,
    standard_deviation,
    storable_name,
)
from tractwise.models.effects.intrinsic import Intrinsic
from tractwise.models.families.base import Unknown

_INTERVALS, _DEGREE = 20, 3  # of a smooth's spline. A saved fit's coefficients depend on both.
_FEWEST_USED = 4  # of those intervals, by the middle 80% of the values
# Within an interval, the four B-splines that are not zero: a column for each, and a row for each power.
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_SHOWN = 101  # points of a smooth


class TermEffect(Scaled):
    def __init__(self, name: str, inputs: Inputs) -> None:
        self.name = self.title = name
        self.variables, self._inputs = (storable_name(f"u_{name}"),), inputs
        self.source = inputs.design.effect_terms[name].source
        self._fitted = self._values(inputs.design)

    def _values(self, design: Design) -> np.ndarray:
        return design.effect_terms[self.name].values

    def _slope(self, posterior: Posterior) -> Floats:
        """The draws of the term's linear part, as one column."""
        return posterior["beta"][:, [self._column]]

    @property
    def _column(self) -> int:
        return self._inputs.design.terms.index(self.source)


class Group(TermEffect):
    """An independent intercept for each level."""

    distribution = "IID"

    def __init__(self, name: str, inputs: Inputs) -> None:
        super().__init__(name, inputs)
        self.title, self.dimension = f"(1 | {name})", storable_name(f"{name}_level")
        levels = pd.Index(self._fitted, dtype="str", name=name).unique().sort_values()
        self.labels = levels[np.argsort(pd.to_numeric(levels, errors="coerce"), kind="stable")]  # 2 comes before 10

    @property
    def equations(self) -> list[str]:
        return [f"{self.symbol} ~ Normal(0, {self.parameters[0]}) in each of {counted(self.size, 'level')}"]

    def unknowns(self, scales: Scales) -> tuple[Unknown, ...]:
        return (standard_deviation(self.name, f"sd between the levels of {self.name}", scales),)

    def matrices(self) -> Sequence[sp.sparray]:
        return [sp.eye_array(self.size)]

    def loadings(self, design: Design) -> sp.csr_array:
        return one_each(self.labels.get_indexer(self._values(design)), self.size)

    def extended(self, new: NewRows, posterior: Posterior, rng: np.random.Generator) -> ByRow:
        given, known = pd.Index(self._values(new.design)), posterior[self.variables[0]]
        if len(unseen := given.difference(self.labels)):
            note = (
                f"The fit has not seen {counted(len(unseen), 'level')} of {self.name}: {first_few(unseen)}. "
                "Each is predicted as a new level, drawn from the spread between the fitted ones."
            )
            warn_of([note])
        levels = np.hstack([known, posterior[self.parameters[0]] * rng.normal(size=(len(known), len(unseen)))])
        places = self.labels.append(unseen).get_indexer(given)
        return lambda rows: levels[:, places[rows]]


class Smooth(TermEffect):
    """A second-order walk on the coefficients of cubic B-splines (Lang and Brezger 2004).

    Over the rows with an outcome it has no mean and no linear trend, which are the intercept's and the coefficient's.
    The geometric mean of its variances there is sd^2. Beyond their range it goes on in a straight line.
    """

    distribution = "PSpline"

    def __init__(self, name: str, inputs: Inputs) -> None:
        super().__init__(name, inputs)
        self.labels, self.dimension = pd.RangeIndex(_INTERVALS + _DEGREE), storable_name(f"{name}_spline")
        self._sorted = np.sort(
            self._fitted[inputs.design.informative]
        )  # so that no sum depends on the order of the rows

    @property
    def symbol(self) -> str:
        return self.name

    @property
    def equations(self) -> list[str]:
        return [f"{self.name} ~ a second-order walk on {self.size} cubic B-splines, of size {self.parameters[0]}"]

    def cautions(self) -> list[str]:
        note = (
            f"Most values of {self.source} lie in a small part of its range, where {self.name} can hardly bend. "
            "Smooth its logarithm or its rank, or check its extreme values."
        )
        return [note] * bool(np.ptp(self._scaled(np.quantile(self._sorted, [0.1, 0.9]))) < _FEWEST_USED)

    def unknowns(self, scales: Scales) -> tuple[Unknown, ...]:
        return (standard_deviation(self.name, f"how far the curve in {self.source} may leave a line", scales),)

    def matrices(self) -> Sequence[sp.sparray]:
        differences, allowed = np.diff(np.eye(self.size), 2, axis=0), self._allowed
        penalty, basis = differences.T @ differences, self._basis(self._sorted)
        covariance = allowed @ np.linalg.solve(allowed.T @ penalty @ allowed, allowed.T)
        return [sp.csr_array(penalty * np.exp(np.log(basis.multiply(basis @ covariance).sum(1)).mean()))]

    def sums(self) -> sp.sparray:
        trends = np.column_stack([np.ones(len(self._sorted)), self._scaled(self._sorted)])
        return sp.csr_array(np.linalg.qr(self._basis(self._sorted).T @ trends)[0].T)

    @cached_property
    def unit_determinant(self) -> float:
        return float(np.linalg.slogdet(self._allowed.T @ self.parts[0] @ self._allowed)[1])

    @cached_property
    def _allowed(self) -> Floats:
        return null_space(self.constraints.toarray())

    def loadings(self, design: Design) -> sp.csr_array:
        return self._basis(self._values(design))

    def in_graph(self, pt: Any, u: Any, design: Design, X: Any) -> Any:
        at = self._scaled(X[:, self._column])
        inside = pt.clip(at, 0, _INTERVALS)
        first = pt.minimum(pt.floor(inside), _INTERVALS - 1).astype("int64")
        t, beyond = inside - first, at - inside
        powers = pt.stack([pt.ones_like(t), t + beyond, t * (t + 2 * beyond), t * t * (t + 3 * beyond)], axis=1)
        return pt.sum(powers @ _CUBICS * u[first[:, None] + np.arange(_DEGREE + 1)], axis=1)

    def extended(self, new: NewRows, posterior: Posterior, rng: np.random.Generator) -> ByRow:
        (least, most), values = self._sorted[[0, -1]], self._values(new.design)
        if len(beyond := new.design.ids[(values < least) | (values > most)]):
            note = (
                f"{self.source} is outside its fitted range, {least:.4g} to {most:.4g}, in "
                f"{counted(len(beyond), 'row')} ({first_few(beyond)}). "
                f"There {self.name} goes on in a straight line, which the data cannot check."
            )
            warn_of([note])
        return super().extended(new, posterior, rng)

    @property
    def shown_at(self) -> pd.Index:
        return pd.Index(np.linspace(self._sorted[0], self._sorted[-1], _SHOWN), name=self.source)

    def shown(self, posterior: Posterior, rows: Integers) -> Floats:
        """The whole curve, with its linear part. Its mean over the data is zero."""
        at = self.shown_at.to_numpy()[rows]
        line = self._slope(posterior) * (at - self._sorted.mean())
        return line + posterior[self.variables[0]] @ self._basis(at).toarray().T

    def _scaled(self, values: Floats) -> Floats:
        return _INTERVALS * ((values - self._sorted[0]) / (self._sorted[-1] - self._sorted[0]))

    def _basis(self, values: Floats) -> sp.csr_array:
        at, knots = self._scaled(values), np.arange(-_DEGREE, _INTERVALS + _DEGREE + 1.0)
        inside = at.clip(0, _INTERVALS)
        basis = sp.csr_array(BSpline.design_matrix(inside, knots, _DEGREE))
        if (at == inside).all():
            return basis
        return sp.csr_array(basis + BSpline(knots, np.eye(self.size), _DEGREE)(inside, 1) * (at - inside)[:, None])


class Varying(TermEffect):
    """A slope that varies over the map as a scaled ICAR. It multiplies x less its mean, to be free of x's origin."""

    dimension, distribution = "area", "ICAR"

    def __init__(self, name: str, inputs: Inputs) -> None:
        super().__init__(name, inputs)
        if inputs.neighbours is None:
            raise InputError(f"{name} needs to know the neighbours. Pass weights=.")
        self.labels, self._field = inputs.areas, Intrinsic(inputs.neighbours, inputs.areas)
        self._field.title = name
        self._centre, self._sd = (float(of(np.sort(self._fitted))) for of in (np.mean, np.std))

    @property
    def symbol(self) -> str:
        return f"{self.variables[0]} ({self.source} - {self._centre:.4g})".replace("- -", "+ ")

    @property
    def equations(self) -> list[str]:
        return [f"{self.variables[0]} ~ a scaled ICAR, of size {self.parameters[0]}"]

    def check(self) -> None:
        self._field.check()

    def unknowns(self, scales: Scales) -> tuple[Unknown, ...]:
        return (standard_deviation(self.name, f"sd of {self.source}'s slope over the map", scales, self._sd),)

    def matrices(self) -> Sequence[sp.sparray]:
        return self._field.parts

    def sums(self) -> sp.sparray:
        return self._field.constraints

    @cached_property
    def unit_determinant(self) -> float:
        return self._field.unit_determinant

    def loadings(self, design: Design) -> sp.csr_array:
        return one_each(design.places, self.size, self._values(design) - self._centre)

    def in_graph(self, pt: Any, u: Any, design: Design, X: Any) -> Any:
        return u[design.places] * (X[:, self._column] - self._centre)

    def extended(self, new: NewRows, posterior: Posterior, rng: np.random.Generator) -> ByRow:
        renamed = {"phi": posterior[self.variables[0]], "sd_area": posterior[self.parameters[0]]}
        slopes, values = self._field.extended(new, renamed, rng), self._values(new.design) - self._centre
        return lambda rows: slopes(rows) * values[rows]

    def shown(self, posterior: Posterior, rows: Integers) -> Floats:
        """Each area's whole slope, with the coefficient."""
        return self._slope(posterior) + super().shown(posterior, rows)
