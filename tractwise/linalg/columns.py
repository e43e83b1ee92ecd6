"""Arithmetic on many right-hand sides at once. Each array's last axis runs over them."""

import numpy as np

from tractwise.arrays import Floats
from tractwise.linalg.compiled import kernel
from tractwise.linalg.vectors import dot


@kernel
def column_products(a: Floats, b: Floats) -> Floats:
    """The dot product of each column of `a` with that of `b`."""
    total = np.zeros(a.shape[2])
    for t in range(len(a)):
        for i in range(a.shape[1]):
            for s in range(len(total)):
                total[s] += a[t, i, s] * b[t, i, s]
    return total


@kernel
def add_cellwise(out: Floats, scales: Floats, x: Floats) -> None:
    """out += scales x, with a scale for each row of the first len(scales) blocks."""
    for t in range(len(scales)):
        for i in range(scales.shape[1]):
            scale = scales[t, i]
            for s in range(out.shape[2]):
                out[t, i, s] += scale * x[t, i, s]


@kernel
def add_row_squares(out: Floats, x: Floats) -> None:
    """out += each row's sum of squares, for the first len(out) blocks."""
    for t in range(len(out)):
        for i in range(out.shape[1]):
            out[t, i] += dot(x[t, i], x[t, i])


@kernel
def column_means(x: Floats) -> Floats:
    means = np.zeros(x.shape[1])
    for i in range(len(x)):
        for s in range(len(means)):
            means[s] += x[i, s] / len(x)
    return means


@kernel
def subtract_mean(x: Floats, share: float) -> None:
    """Take a share of its mean from each column of a matrix."""
    if share:
        means = column_means(x)
        for i in range(len(x)):
            for s in range(len(means)):
                x[i, s] -= share * means[s]


@kernel
def less_mean(x: Floats, share: float) -> Floats:
    """The same in a copy; with a share of zero, `x` itself."""
    out = x.copy() if share else x
    subtract_mean(out, share)
    return out


@kernel
def columns_last(blocks: Floats) -> Floats:
    """In double precision, from an array whose first axis runs over the columns."""
    out = np.empty((blocks.shape[1], blocks.shape[2], len(blocks)))
    for t in range(len(out)):
        for s in range(len(blocks)):
            for i in range(out.shape[1]):
                out[t, i, s] = blocks[s, t, i]
    return out
