"""From whatever `weights=` was given to checked neighbours in the data's order."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from tractwise.data.columns import refuse
from tractwise.data.files.source import Source
from tractwise.data.ids import keys
from tractwise.data.matching import check_covered
from tractwise.errors import InputError, suggestion, warn_of
from tractwise.weights.contiguity import CONTIGUITY, as_contiguity, contiguous
from tractwise.weights.distance import Distance, apply_rule
from tractwise.weights.distance_neighbours import DecayNeighbours
from tractwise.weights.edges import from_edges, read_edges
from tractwise.weights.files import read_weights_file
from tractwise.weights.formats import FORMATS
from tractwise.weights.joining import Listed, check_order, join
from tractwise.weights.neighbours import Neighbours
from tractwise.weights.symmetry import symmetrised

_NO_PAIRS = "The weights have no pairs, so every area is an island. Check that their file or their map is whole."


def align(weights: Any, ids: pd.Index, table: pd.DataFrame | None = None) -> Neighbours:
    """Join weights to the areas `ids`. Contiguity and distance take their places from `table`."""
    if isinstance(weights, Distance):
        if table is None:
            raise InputError("A distance rule needs a table of places, and there is none here. Pass a matrix.")
        return DecayNeighbours(apply_rule(weights, table, ids))
    neighbours = _read(weights, ids, table)
    matrix = neighbours.matrix
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    faulty = np.zeros(len(ids), bool)
    faulty[matrix.tocoo().coords[0][~np.isfinite(matrix.data) | (matrix.data < 0)]] = True
    refuse(faulty, ids, "The weights are negative or not finite", "Weights must be positive numbers.")
    refuse(matrix.diagonal() != 0, ids, "The weights make an area its own neighbour", "Remove those links.")
    if matrix.nnz == 0 and len(ids) > 1:
        return replace(neighbours, notes=(*neighbours.notes, *warn_of([_NO_PAIRS])))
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
    return str(rule) if (rule := as_contiguity(weights)) else None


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


def are_row_numbers(names: pd.Index) -> bool:
    """Whether these `keys` only count from 0, as a graph's do when its table had no ids."""
    return names.equals(keys(range(len(names))))


def _read(weights: Any, ids: pd.Index, table: pd.DataFrame | None) -> Neighbours:
    if rule := as_contiguity(weights):
        return contiguous(rule, ids, table)
    if isinstance(weights, str | os.PathLike):
        if not (source := Source.of(weights)).exists:
            raise InputError(f"There is no weights file {weights}.{suggestion(weights, CONTIGUITY)}")
        is_table = source.path.suffix.lower() not in FORMATS
        return read_edges(source, ids, table) if is_table else read_weights_file(source, ids, table)
    if isinstance(weights, pd.DataFrame):
        return from_edges(weights, ids, table)
    if sp.issparse(weights) or isinstance(weights, np.ndarray):
        if weights.shape != (len(ids), len(ids)):
            raise InputError(f"The weights matrix has shape {weights.shape}, but the data have {len(ids):,} areas.")
        matrix = sp.csr_array(weights, dtype=float, copy=True)
        return Neighbours(matrix, check_order(matrix, table))
    if _from_libpysal(weights):
        return _by_id(weights.sparse, keys(own_ids(weights)), ids, table)
    raise InputError(
        f"weights cannot be a {type(weights).__name__}. Pass 'queen', 'rook', a libpysal Graph or W, "
        "an edge table or its path, a GAL, GWT or SWM file, a sparse matrix, or a rule from tw.weights."
    )


def _from_libpysal(weights: Any) -> bool:
    # Asked this way because importing libpysal takes longer than most fits.
    return any(
        kind.__module__.startswith("libpysal") and kind.__name__ in ("Graph", "W") for kind in type(weights).__mro__
    )


def _by_id(weights: Any, names: pd.Index, ids: pd.Index, table: pd.DataFrame | None) -> Neighbours:
    matrix, in_order = sp.csr_array(weights, dtype=float), are_row_numbers(names)
    joined = join(Listed("The weights graph", matrix, names, len(names), may_be_positions=in_order), ids, table)
    way_out = "Build the weights from the same areas, or remove those rows."
    check_covered(joined.rows, ids, "the weights graph", way_out)
    return joined.placed(matrix, len(ids))
