"""Queen and rook neighbours of 100,000 polygons, beside libpysal's, which compares their vertices."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import geopandas
import numpy as np
import shapely
from libpysal.graph import Graph

from benchmarks.tools import print_table
from tractwise.weights.align import align

WIDTH = 500.0  # of an area, in metres


def squares(count: int, shift: float = 0.0) -> np.ndarray:
    row, column = np.divmod(np.arange(count), math.isqrt(count))
    x, y = WIDTH * (column + shift * (row % 2)), WIDTH * row
    return shapely.box(x, y, x + WIDTH, y + WIDTH)


def tracts(count: int) -> np.ndarray:
    """Voronoi cells with winding borders of about 70 vertices, which neighbours share exactly."""
    side = WIDTH * count**0.5
    points, frame = (
        shapely.multipoints(side * np.random.default_rng(0).random((count, 2))),
        shapely.box(0, 0, side, side),
    )
    cells = shapely.clip_by_rect(shapely.get_parts(shapely.voronoi_polygons(points)), *frame.bounds)
    return shapely.transform(shapely.segmentize(cells, WIDTH / 16), lambda xy: _wound(xy.round(4)))


def _wound(xy: np.ndarray) -> np.ndarray:
    return xy + 10 * np.sin(xy[:, ::-1] / 40)


def digitised_apart(count: int) -> np.ndarray:
    """Those cells with each vertex moved by up to a centimetre, so that none is shared."""
    cells = tracts(count)
    xy, owners = shapely.get_coordinates(cells, return_index=True)
    return shapely.set_coordinates(cells, xy + 0.01 * np.sin(1e3 * xy + owners[:, None]))


MAPS: dict[str, Callable[[int], np.ndarray]] = {
    "Squares": squares,
    "Bricks, with T-junctions": lambda count: squares(count, 0.5),
    "Winding tracts": tracts,
    "Tracts that share no vertex": digitised_apart,
}


def _processor_seconds(job: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    return job(*arguments, **options), time.process_time() - began


def _rows(count: int) -> Iterator[dict[str, Any]]:
    for name, make in MAPS.items():
        table = geopandas.GeoDataFrame(geometry=make(count), crs=26916)
        for rule in ("queen", "rook"):
            ours, own = _processor_seconds(align, rule, table.index, table)
            theirs, other = _processor_seconds(Graph.build_contiguity, table, rook=rule == "rook")
            yield {
                "Map": name,
                "Vertices": f"{table.count_coordinates().mean():.0f}",
                "Rule": rule,
                "Pairs": f"{ours.matrix.nnz // 2:,}",
                "libpysal's pairs": f"{theirs.nonzero // 2:,}",
                "Seconds": f"{own:.2f}",
                "libpysal's seconds": f"{other:.2f}",
                "Ratio": f"{own / other:.2f}",
            }


def main(count: int = 100_000) -> None:
    print_table(_rows(count))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
