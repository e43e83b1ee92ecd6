"""Draws as the DataTree that ArviZ takes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

import tractwise
from tractwise.inference.sampling import Draws

_INTERRUPTED = "interrupted"  # an attribute of the posterior, so that it travels with the draws


def as_tree(draws: Draws, y: Any, dimensions: Mapping[str, Sequence[str]], labels: Mapping[str, Any]) -> xr.DataTree:
    """`dimensions` names the axes of the variables that have any, and of the outcome `y`."""
    chains, length = draws.variables["beta"].shape[:2]
    labels = {"chain": np.arange(chains), "draw": np.arange(length), **labels}
    library = {"inference_library": "tractwise", "inference_library_version": tractwise.__version__}
    mark = {_INTERRUPTED: 1} if draws.interrupted else {}

    def group(arrays: Mapping[str, Any], leading: tuple[str, ...]) -> xr.Dataset:
        variables = {}
        for name, array in arrays.items():
            own = dimensions.get(name, [f"{name}_dim_{axis}" for axis in range(array.ndim - len(leading))])
            variables[name] = (*leading, *own), array
        dataset = xr.Dataset(variables, attrs=library)
        return dataset.assign_coords({name: labels[name] for name in labels if name in dataset.dims})

    return xr.DataTree.from_dict(
        {
            "posterior": group(draws.variables, ("chain", "draw")).assign_attrs(mark),
            "sample_stats": group(draws.statistics, ("chain", "draw")),
            "observed_data": group({"y": y}, ()),
        }
    )


def was_interrupted(idata: xr.DataTree) -> bool:
    return _INTERRUPTED in idata["posterior"].attrs
