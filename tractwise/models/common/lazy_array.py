"""An array that is computed when it is first read. xarray holds it through NumPy's public protocols."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from tractwise.arrays import Floats


class Deferred(NDArrayOperatorsMixin):
    """It never changes: whatever is made from it is an ordinary array, and a copy."""

    dtype = np.dtype(float)

    def __init__(self, compute: Callable[[], Floats], shape: tuple[int, ...]) -> None:
        self._compute, self._values = compute, list[Floats]()
        self.shape, self.ndim, self.size = shape, len(shape), int(np.prod(shape))
        self.nbytes = self.size * self.dtype.itemsize

    def __getitem__(self, key: Any) -> Floats:
        if not self._values:
            self._values.append(self._compute().reshape(self.shape))
        return np.array(self._values[0][key])

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray(self[...], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Any, **options: Any) -> Any:
        return self.__array_function__(getattr(ufunc, method), (), arguments, options)

    def __array_function__(self, function: Callable[..., Any], _: Any, arguments: Any, options: Any) -> Any:
        return function(*_computed(arguments), **{name: _computed(value) for name, value in options.items()})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self[...], name)

    def __deepcopy__(self, _: Any) -> "Deferred":
        return self

    def __repr__(self) -> str:
        return "computed when first read"


def _computed(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_computed, value))
    return value[...] if isinstance(value, Deferred) else value
