"""The functions that learn from the fitted rows, such as a centre or knots: they skip blanks, and have a limit."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from tractwise.arrays import Floats
from tractwise.data import limits
from tractwise.data.formulas.expressions import BASES, SCALINGS
from tractwise.errors import InputError, counted


def learning_transforms() -> dict[str, Callable[..., Any]]:
    """For the fitted rows. New rows need only formulaic's own, which apply what these have learnt."""
    return {name: _learning(name) for name in (*BASES, *SCALINGS)}


def _learning(name: str) -> Callable[..., Any]:
    transform = TRANSFORMS[name]

    @functools.wraps(transform)  # which keeps it a function that formulaic hands a state to
    def learn(values: Any, /, *arguments: Any, **options: Any) -> Any:
        values = np.asarray(values, float)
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
