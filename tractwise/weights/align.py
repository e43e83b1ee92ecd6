"""From whatever `weights=` was given to checked neighbours in the data's order."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.data.columns import refuse
from tractwise.data.ids import keys
from tractwise.data.matching import match_all
from tractwise.data.source import Source
from tractwise.errors import InputError, suggestion
from tractwise.weights.decaying import DecayNeighbours
from tractwise.weights.distance import Distance
from tractwise.weights.edges import from_edges, read_edges
from tractwise.weights.files import read_weights_file
from tractwise.weights.formats import FORMATS
from tractwise.weights.neighbours import Neighbours
from tractwise.weights.symmetry import symmetrised

CONTIGUITY = ("queen", "rook")


def align(weights: Any, ids: pd.Index, table: pd.DataFrame | None = None) -> Neighbours:
    """Join weights to the areas `ids`. Contiguity and distance take their places from `table`."""
    if isinstance(weights, Distance):
        if table is None:
            raise InputError("A distance rule needs a table of places, and there is none here. Pass a matrix.")
        return DecayNeighbours(weights._apply(table, ids))
    neighbours = _read(weights, ids, table)
    matrix = neighbours.matrix
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    faulty = np.zeros(len(ids), bool)
    faulty[matrix.tocoo().coords[0][~np.isfinite(matrix.data) | (matrix.data < 0)]] = True
    refuse(faulty, ids, "The weights are negative or not finite", "Weights must be positive numbers.")
    refuse(matrix.diagonal() != 0, ids, "The weights make an area its own neighbour", "Remove those links.")
    return symmetrised(neighbours)


def given_or_own(weights: Any, own: Neighbours | None, ids: pd.Index, table: pd.DataFrame) -> Neighbours:
    """For a fit's method that takes `weights=`, and otherwise uses the model's."""
    if (neighbours := own if weights is None else align(weights, ids, table)) is None:
        raise InputError("The model has no weights to say which areas are neighbours. Pass weights= here.")
    return neighbours


def rule_behind(weights: Any, neighbours: Neighbours | None) -> Distance | str | None:
    """What would place new areas among these as well. A suggested alpha is fixed at the value that it took."""
    if neighbours and neighbours.decay:
        return replace(weights, alpha=neighbours.decay.alpha)
    return weights if isinstance(weights, str) and weights in CONTIGUITY else None


def place_columns(rule: Any, table: pd.DataFrame) -> list[str]:
    """The columns from which a rule takes the areas' places."""
    shapes, named = getattr(table, "active_geometry_name", None), [getattr(rule, axis, axis) for axis in "xy"]
    return [shapes] if shapes and named == ["x", "y"] else named


def own_ids(weights: Any) -> pd.Index:
    """The areas of weights that come with no data, in their own order."""
    if sp.issparse(weights) or isinstance(weights, np.ndarray):
        return pd.RangeIndex(weights.shape[0])
    if _from_libpysal(weights):
        return pd.Index(weights.unique_ids if hasattr(weights, "unique_ids") else weights.id_order)
    raise InputError("These weights do not put the areas in an order. Pass ids= with the areas' ids.")


def _read(weights: Any, ids: pd.Index, table: pd.DataFrame | None) -> Neighbours:
    if isinstance(weights, str) and weights in CONTIGUITY:
        return _contiguity(weights, ids, table)
    if isinstance(weights, str | os.PathLike):
        if not (source := Source.of(weights)).exists:
            raise InputError(f"There is no weights file {weights}.{suggestion(weights, CONTIGUITY)}")
        is_table = source.path.suffix.lower() not in FORMATS
        return read_edges(source, ids) if is_table else read_weights_file(source, ids, table)
    if isinstance(weights, pd.DataFrame):
        return from_edges(weights, ids)
    if sp.issparse(weights) or isinstance(weights, np.ndarray):
        if weights.shape != (len(ids), len(ids)):
            raise InputError(f"The weights matrix has shape {weights.shape}, but the data have {len(ids):,} areas.")
        return Neighbours(sp.csr_array(weights, dtype=float, copy=True))
    if _from_libpysal(weights):
        return _by_id(weights.sparse, keys(own_ids(weights)), ids)
    raise InputError(
        f"weights cannot be a {type(weights).__name__}. Pass 'queen', 'rook', a libpysal Graph or W, "
        "an edge table or its path, a GAL, GWT or SWM file, a sparse matrix, or a tw.weights.Distance."
    )


def _from_libpysal(weights: Any) -> bool:
    # Asked this way because importing libpysal takes longer than most fits.
    return any(
        kind.__module__.startswith("libpysal") and kind.__name__ in ("Graph", "W") for kind in type(weights).__mro__
    )


def _by_id(matrix: Any, names: pd.Index, ids: pd.Index) -> Neighbours:
    found = match_all(names, ids, "The weights graph")
    way_out = "Build the weights from the same areas, or remove those rows."
    refuse(~np.isin(np.arange(len(ids)), found.rows), ids, "The data have an id that the weights graph lacks", way_out)
    order, respelt = np.argsort(found.rows), found.notes("The weights graph")
    return Neighbours(sp.csr_array(matrix, dtype=float)[order][:, order], respelt, respelt=respelt)


def _contiguity(rule: str, ids: pd.Index, table: pd.DataFrame | None) -> Neighbours:
    import geopandas
    from libpysal.graph import Graph

    if not isinstance(table, geopandas.GeoDataFrame):
        raise InputError(
            f"weights={rule!r} needs the areas' outlines. Give a GeoDataFrame (a shapefile, GeoPackage or "
            "GeoJSON), or pass an edge table as the weights."
        )
    shapes = table.geometry.reset_index(drop=True)
    outlined = shapes.geom_type.isin(["Polygon", "MultiPolygon"]) & ~shapes.is_empty
    refuse(
        ~outlined.to_numpy(),
        ids,
        "The geometry is not a polygon",
        f"weights={rule!r} needs one for each area.",
    )
    return Neighbours(sp.csr_array(Graph.build_contiguity(shapes, rook=rule == "rook").sparse, dtype=float))
