"""The `pm.Model` that holds a model's data, and guards them."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.compile import view_op

from tractwise.errors import InputError
from tractwise.models.common.added_terms import refuse_changed_data

_ALIAS = "tw_"  # goes before one of our names when the user wants it


class DataGraph(pm.Model):
    """Its data and its means have names that give way to the user's. Samplers do not store the means."""

    def __init__(self, coords: Mapping[str, Any], free_dimensions: Collection[str] = ()) -> None:
        """`pm.set_data` may give other labels only to the `free_dimensions`."""
        super().__init__(coords=coords, model=None)
        self._free_dimensions = set(free_dimensions)
        self._own_data: dict[str, np.ndarray] = {}  # as they were built
        self._signed: set[str] = set()  # those that may be negative
        self._means: set[str] = set()

    def hold(self, name: str, values: np.ndarray, dims: Sequence[str], signed: bool = False) -> Any:
        """A `pm.Data` of the model's own."""
        held = pm.Data(name, values, dims=tuple(dims), model=self)
        self._own_data[name] = values
        self._signed |= {name} if signed else set()
        return held

    def show(self, name: str, mean: Any, dims: Sequence[str] | None) -> Any:
        """A `pm.Deterministic` with a value for every row, whose draws would be too many to keep unasked."""
        shown = pm.Deterministic(name, mean, dims=dims and tuple(dims), model=self)
        self._means.add(name)
        return shown

    @property
    def unobserved_value_vars(self) -> list[Any]:
        return [variable for variable in super().unobserved_value_vars if variable.name not in self._means]

    def frozen(self) -> pm.Model:
        """For a fit by NUTS: without the means, and with the data as constants, whose terms are worked out once."""
        refuse_changed_data(self)
        graph = freeze_dims_and_data(self, dims=[], data=list(self._own_data))
        for name in self._means:
            graph.deterministics.remove(graph[name])
        return graph

    def copy(self) -> Self:
        clone = super().copy()
        clone.__class__ = type(self)
        for name in ("_free_dimensions", "_own_data", "_signed", "_means"):
            setattr(clone, name, getattr(self, name).copy())
        return clone

    def set_data(self, name: str, values: Any, coords: dict[str, Sequence[Any]] | None = None) -> None:
        if name in self._own_data:
            given, values = values, self._checked(name, values)
            for axis, dimension in enumerate(self.named_vars_to_dims[name]):
                self._check_axis(name, dimension, values.shape[axis], (coords or {}).get(dimension))
                if isinstance(given, pd.Series | pd.DataFrame):
                    _check_order(name, given.axes[axis], (coords or {}).get(dimension, self.coords[dimension]))
        super().set_data(name, values, coords)

    def add_named_variable(self, var: Any, dims: Any = None) -> None:
        self._give_way(var.name)
        super().add_named_variable(var, dims)

    def add_coord(self, name: str, *arguments: Any, **options: Any) -> None:
        self._give_way(name)
        super().add_coord(name, *arguments, **options)

    def _checked(self, name: str, given: Any) -> np.ndarray:
        built = self._own_data[name]
        try:
            values = np.ma.filled(np.ma.asarray(given, float), np.nan)
        except (TypeError, ValueError):
            raise InputError(f"{name} must hold numbers alone.") from None
        faults = {
            f"needs the dimensions ({', '.join(self.named_vars_to_dims[name])})": values.ndim != built.ndim,
            "cannot have blank or infinite values": not np.isfinite(values).all(),
            "cannot be negative": name not in self._signed and (values < 0).any(),
            "must hold whole numbers": built.dtype.kind == "i" and (values != values.round()).any(),
        }
        for fault in (fault for fault, found in faults.items() if found):
            raise InputError(f"{name} {fault}.")
        return values.astype(built.dtype)

    def _check_axis(self, name: str, dimension: str, length: int, labels: Sequence[Any] | None) -> None:
        known = self.coords[dimension]
        is_same = length == len(known) and (labels is None or tuple(labels) == known)
        if not (is_same or dimension in self._free_dimensions):
            raise InputError(
                f"{name} must keep the {len(known):,} labels of its dimension {dimension!r}, in their order, since the "
                "rest of the graph is built on them. For other rows use fit.predict, or build another model."
            )

    def _give_way(self, name: str) -> None:
        if name not in (*getattr(self, "_own_data", ()), *getattr(self, "_means", ())):
            return
        variable, alias = self.named_vars.pop(name), _ALIAS + name
        delattr(self, name)
        variable.name = alias
        self.add_named_variable(variable, self.named_vars_to_dims.pop(name, None))
        if name in self._own_data:
            self._own_data[alias] = self._own_data.pop(name)
        self._signed, self._means = ({alias if own == name else own for own in s} for s in (self._signed, self._means))


def by_name(data: Any) -> Any:
    """As a distribution's input, which PyMC then prints as f(name) and not as <shared>."""
    return view_op(data)


def _check_order(name: str, labels: pd.Index, known: Sequence[Any]) -> None:
    """PyMC reads a table by position, whatever its labels say."""
    given, wanted = list(map(str, labels)), list(map(str, known))
    if not isinstance(labels, pd.RangeIndex) and given != wanted and set(given) == set(wanted):
        raise InputError(f"{name} has the graph's labels in another order. Put them in that of model.pymc.coords.")
