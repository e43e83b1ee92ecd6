"""The engines' parameters and blocks for a graph's, in which any of an effect's parameters may be a formula."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.errors import InputError, first_few
from tractwise.inference.densities import Density, constrain_all
from tractwise.inference.latent import RANGES, Block, Parameter, Role
from tractwise.inference.traced import Functions
from tractwise.models.effects.base import standard_deviation
from tractwise.models.families.base import NOISE, Unknown
from tractwise.models.regression.reading.formulas import Formula, UnreadableError, evaluate, names_in
from tractwise.models.regression.reading.outcome import Rows
from tractwise.models.regression.reading.unknowns import Vector
from tractwise.models.regression.spec.specification import parameter_of

_PINNED = (
    1e-9  # the engines take a dispersion as a parameter, so a known one gets a uniform prior of this relative width
)
_OF_ROWS = (Role.DISPERSION, Role.NOISE, Role.ZEROS)  # the roles by which the engines find a parameter
_TRIED = 4096  # values of the parameters at which a formula's range is checked


class Parameters:
    def __init__(self, priors: Mapping[str, Density], rows: Rows, X: Floats) -> None:
        self._priors, self._entered, self._has_dense = priors, dict[str, Parameter](), False
        self._scales = (1.0, 1.0)
        with suppress(InputError), np.errstate(all="ignore"):  # they only place the search for the mode
            scales = rows.family.scales(replace(rows.design, X=X[:, X[rows.design.observed].any(0)]))
            self._scales = scales if all(0 < own < np.inf for own in scales) else self._scales
        self._of_family = {own.role: own for own in (NOISE, *rows.family.unknowns(self._scales[1]))}
        free = np.random.default_rng(0).uniform(-1, 1, (len(priors), _TRIED)) ** 3 * 30
        self._tried = {name: constrain_all(prior, own) for (name, prior), own in zip(priors.items(), free, strict=True)}
        for role, formula in rows.theta.items():
            self.take(formula, role)

    @staticmethod
    def key(name: str) -> str:
        """The engines' name for a parameter, which cannot be that of a vector."""
        return f"theta {name}"

    def all(self) -> tuple[Parameter, ...]:
        """The family's come last, as the engines expect."""
        scale = standard_deviation("", "", self._scales)
        for name in self._priors:
            self._enter(name, scale._replace(variance_power=2 * np.isinf(self._priors[name].upper)))
        return tuple(sorted(self._entered.values(), key=lambda own: own.role in _OF_ROWS))

    def take(self, formula: Formula, role: Role) -> None:
        """As a parameter of the rows."""
        self._raw(formula, self._of_family[role])

    def block(self, key: str, vector: Vector, loadings: sp.csr_array, scale: Formula) -> Block:
        """Of an effect times a scale."""
        assert vector.effect is not None
        whole, arguments = vector.effect.block_with(loadings), vector.arguments
        unknowns = vector.effect.unknowns(self._scales)
        given = {own.name: formula for own, formula in zip(unknowns, arguments, strict=True)}
        for unknown, formula in zip(unknowns, arguments, strict=True):
            self._check_range(formula, unknown.name, *RANGES[unknown.role])
            if isinstance(formula, str):
                shaped = given.get(unknown.shapes or "")
                self._enter(formula, unknown._replace(shapes=self.key(shaped) if isinstance(shaped, str) else None))
        sign = np.sign(np.median(evaluate(scale, self._tried)))
        self._check_range(("Mul", sign, scale), "an effect's scale", 0, np.inf)
        is_plain = (np.diff(loadings.indptr) == 1).all() and (loadings.data == 1).all()
        grid = whole.grid if whole.grid and is_plain and loadings.indices.max() < len(vector.effect.labels) else None
        if whole.dense:
            if self._has_dense or scale != 1.0:
                raise UnreadableError("an effect with dense weights has a scale, or is not the only one")
            self._has_dense = True
            return replace(whole, variables=(key,), parameters=tuple(map(self._raw, arguments, unknowns)))
        names, free = names_in(scale, *arguments), vector.size - whole.constraints.shape[0]

        def own(values: Sequence[Any]) -> list[Any]:
            return [evaluate(formula, dict(zip(names, values, strict=True))) for formula in (scale, *arguments)]

        def weights(*values: Any) -> list[Any]:
            size, *inner = own(values)
            return [weight / (size * size) for weight in whole.weights(*inner)]

        def log_determinant(functions: Functions, *values: Any) -> Any:
            size, *inner = own(values)
            return whole.log_determinant(functions, *inner) - float(free) * functions.log(size * size)

        laws: dict[str, Any] = {"weights": weights, "log_determinant": log_determinant, "grid": grid}
        return replace(whole, variables=(key,), parameters=tuple(map(self.key, names)), **laws)

    def _raw(self, formula: Formula, unknown: Unknown) -> str:
        """The engines' name for a parameter that they read as it is."""
        if isinstance(formula, tuple):
            raise UnreadableError(
                f"its {unknown.name} is a function of {first_few(names_in(formula))}, and not a variable or a number"
            )
        self._check_range(formula, unknown.name, *RANGES[unknown.role])
        if isinstance(formula, str):
            if unknown.role in _OF_ROWS and self.key(formula) in self._entered:
                raise UnreadableError(f"{formula} is two of the outcome's parameters at once")
            return self._enter(formula, unknown._replace(shapes=None))
        key, width = f"known {len(self._entered)}", _PINNED * (abs(formula) or 1.0)
        prior = Density(formula - width / 2, formula + width / 2, constant=-np.log(width))
        self._entered[key] = Parameter(key, unknown.role, prior, formula)
        return key

    def _enter(self, name: str, unknown: Unknown) -> str:
        self._entered.setdefault(key := self.key(name), parameter_of(unknown._replace(name=key), self._priors[name]))
        return key

    def _check_range(self, formula: Formula, what: str, lower: float, upper: float) -> None:
        """Outside its range the graph has no density, where the engines might make one up."""
        with np.errstate(all="ignore"):
            values = np.array(self._priors[formula][:2] if isinstance(formula, str) else evaluate(formula, self._tried))
        if not ((lower <= values) & (values <= upper) if values.ndim else lower < values < upper).all():
            cause = f"the prior of {first_few(names)} lets" if (names := names_in(formula)) else "it lets"
            raise UnreadableError(f"{cause} {what} leave the range from {lower:g} to {upper:g}")
