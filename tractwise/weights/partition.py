"""Cutting a map into compact blocks of equal size, by halving it along its longest stretch again and again."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from tractwise.arrays import Flags, Floats, Integers
from tractwise.weights.neighbours import Neighbours


def compact_blocks(neighbours: Neighbours, order: Integers, counted: Flags, blocks: int) -> Integers:
    """Each area's block, from 0. Blocks hold equally many `counted` areas, and `order` breaks the ties."""
    labels = np.zeros(len(neighbours), np.int64)

    def cut(areas: Integers, first: int, parts: int) -> None:
        if parts == 1:
            labels[areas] = first
            return
        decay, half = neighbours.decay, parts // 2
        along = _along_points(decay.points[areas]) if decay else _along_links(neighbours.matrix[areas][:, areas])
        running = np.cumsum(counted[areas[along]])
        split = np.searchsorted(running, running[-1] * half // parts) + 1
        cut(areas[np.sort(along[:split])], first, half)
        cut(areas[np.sort(along[split:])], first + half, parts - half)

    cut(order, 0, blocks)
    return labels


def _along_points(points: Floats) -> Integers:
    centred = points - points.mean(0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    return np.argsort(centred @ axis, kind="stable")


def _along_links(links: sp.csr_array) -> Integers:
    """One component after another, each from one of its two most distant areas to the other."""
    components = connected_components(links, directed=False)[1]
    steps = [np.zeros(len(components))]
    for _ in range(3):
        by_distance = np.lexsort((-steps[-1], components))
        farthest = by_distance[np.unique(components[by_distance], return_index=True)[1]]
        steps.append(dijkstra(links, directed=False, indices=farthest, unweighted=True, min_only=True))
    return np.lexsort((steps[2], steps[2] - steps[3], components))
