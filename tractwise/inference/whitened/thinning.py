"""Which entries of the true factor a frame can do without."""

import threading

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.layout import Layout
from tractwise.inference.sampling import side_by_side
from tractwise.inference.whitened.anchors import Anchoring
from tractwise.inference.whitened.expansion import Anchor
from tractwise.linalg.cholesky import backward
from tractwise.linalg.constraints import project
from tractwise.linalg.incomplete import thinned
from tractwise.linalg.pattern import sparse_entries

_DRAWS = 6
# An entry's loss is the variance that leaving it out adds to its z. The kicks make up for a steady loss, but one that
# changes with theta lowers theta's acceptance. These limit the sums over all the entries that are left out.
_MOST_LOSS, _MOST_CHANGE = 3.0, 0.6
_BY_MODES = 10  # times less for a factor by modes, whose own error adds to it
_FEWEST, _NEARLY_ALL = 1500, 0.7  # with fewer rows, or more of the entries, dropping the rest gains too little
_MOST_WORK = 10  # products for each entry of the true factor, beyond which its panels are as quick


def thin(layout: Layout, anchoring: Anchoring, anchor: Anchor, thetas: Floats) -> Layout:
    """The layout with only the entries that matter at any of these thetas, of which the first is central.

    It stays as it is if that gains nothing.
    """
    target, expansion = layout.target, anchoring.held(anchor)
    pattern, size = target.pattern, len(target.offset)
    row, column, place = sparse_entries(pattern)
    if target.dense or not len(row):
        return layout
    needed = np.zeros(pattern.value_start[-1], bool)
    needed[target.precision.position] = needed[target.predictor.meetings] = True
    kept, worst, lock = needed[place], np.zeros(len(place), np.float32), threading.Lock()

    def losses(theta: Floats) -> np.ndarray:
        frame, variances = anchoring.frame(expansion, theta), np.zeros(target.free, np.float32)
        for signs in anchoring.signs[:_DRAWS]:
            project(target.constraints, frame.forbidden, draw := signs[: target.free].astype(float))
            backward(pattern, frame.factor, draw)
            variances += draw**2 / _DRAWS
        own = frame.factor.astype(np.float32)[place] ** 2 * variances[row]
        with lock:
            np.fmax(worst, own, out=worst)
        return own[: None if theta is central else 0]

    usual = side_by_side(losses, [central := thetas[0], *thetas[1 : None if size >= _FEWEST else 1]], layout.is_large)[
        0
    ]
    doubtful = ~kept & ~(worst < _MOST_CHANGE / len(kept) / 20)  # the rest add next to nothing, and need no sorting
    order = np.flatnonzero(doubtful)[np.argsort(worst[doubtful])]
    steady, whole = (np.cumsum(own[order], dtype=float) for own in (usual, worst))
    kept[
        order[~((steady <= _MOST_LOSS / (_BY_MODES if layout.by_modes else 1)) & (whole - steady <= _MOST_CHANGE))]
    ] = True
    kept |= (worst > 0) & (size < _FEWEST or kept.sum() > _NEARLY_ALL * np.count_nonzero(worst))
    counts = np.bincount(column[kept]).astype(float)
    if counts @ counts / 2 > _MOST_WORK * len(row):
        return layout
    return layout.with_pattern(*thinned(row[kept], column[kept], layout.owners(), pattern.border))
