"""A fit's `idata`, which speaks up when a group that differs from PyMC's is about to be replaced."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from tractwise.errors import warn_of

METHOD = "method"  # the attribute in which such a group says how it was made


class GuardedTree(xr.DataTree):
    """`pm.compute_log_likelihood` and its kin write over a group without looking."""

    __slots__ = ()

    def __setitem__(self, key: str, value: Any) -> None:
        self._warn_of_replacing([key])
        super().__setitem__(key, value)

    def update(self, other: Any) -> None:
        self._warn_of_replacing(other)
        super().update(other)

    def _warn_of_replacing(self, names: Iterable[Any]) -> None:
        warn_of(
            f"This replaces the fit's own {name} group, in which {method}. ArviZ will read the new one, and "
            "fit.extend_idata() puts the fit's own back. fit.loo() and tw.compare do not change. To keep both, "
            "give PyMC extend_inferencedata=False."
            for name in names
            if name in self.children and (method := self.children[name].attrs.get(METHOD))
        )


def guarded(idata: xr.DataTree) -> xr.DataTree:
    return GuardedTree(idata.to_dataset(), idata.children)
