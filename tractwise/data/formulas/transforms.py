"""The functions that learn from the fitted rows, such as a centre or knots: they skip blanks, and have a limit."""

import functools
import numbers
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from tractwise.arrays import Floats
from tractwise.data import limits
from tractwise.data.formulas.expressions import BASES, SCALINGS
from tractwise.errors import InputError, counted

_SUMMING_TO_ONE = ("cr", "cc")  # the splines whose columns hold a constant among them
_BEFORE_CONSTRAINTS = 4  # their arguments after the column


def centres_splines(called: Collection[str]) -> bool:
    return any(name in called for name in _SUMMING_TO_ONE)


def rank(values: Floats) -> int:
    """Of the rows that are whole, whatever the columns' units."""
    whole = values[np.isfinite(values).all(axis=1)]
    if not len(whole):
        return 0
    return int(np.linalg.matrix_rank(whole / np.abs(whole).max(0).clip(1e-300)))


def learning_transforms(centred: bool = False) -> dict[str, Callable[..., Any]]:
    """For the fitted rows. New rows need only formulaic's own, which apply what these have learnt.

    A `centred` spline sums to zero over the rows, as in mgcv (Wood 2017), and still has `df` columns.
    """
    return {name: _learning(name, centred and name in _SUMMING_TO_ONE) for name in (*BASES, *SCALINGS)}


def _learning(name: str, centred: bool) -> Callable[..., Any]:
    transform = TRANSFORMS[name]

    @functools.wraps(transform)  # which keeps it a function that formulaic hands a state to
    def learn(values: Any, /, *arguments: Any, **options: Any) -> Any:
        values = np.asarray(values, float)
        if centred and len(arguments) <= _BEFORE_CONSTRAINTS:
            options.setdefault("constraints", "center")
        if name in BASES:
            _check_basis(name, values, dict(zip(BASES[name], arguments, strict=False)) | options)
        if not (known := np.isfinite(values).reshape(len(values), -1).all(axis=1)).all():
            transform(values[known], *arguments, **options)  # which fills the state
        return transform(values, *arguments, **options)

    return learn


def _check_basis(name: str, values: Floats, given: dict[str, Any]) -> None:
    """Refuse more terms than the rows could fit or the memory hold."""
    terms = max((given[key] for key in ("degree", "df") if isinstance(given.get(key), numbers.Real)), default=0)
    if terms > (rows := len(values)):
        raise InputError(
            f"{name}() is asked for {terms:,} terms, and there are only {counted(rows, 'row')} to fit them. "
            "Use a lower degree or df."
        )
    if values.ndim != 1:
        raise InputError(f"{name}() takes one column of numbers.")
    limits.check_terms(rows, terms, f"They come from {name}(). Use a lower degree or df.")
