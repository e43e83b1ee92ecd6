"""Reading back what a plot drew."""

import geopandas
import matplotlib
import numpy as np
import pytest
import shapely

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def closed_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")


def squares(ids, name="area"):
    """Area k is the unit square at x = k."""
    boxes = [shapely.box(k, 0, k + 1, 1) for k in range(len(ids))]
    return geopandas.GeoDataFrame({name: list(ids)}, geometry=boxes)


def mapped(ax):
    """The value of each of the `squares` that has a colour, by its number."""
    marks = ax.collections[0]
    places = [int(path.vertices[:, 0].min()) for path in marks.get_paths()]
    return dict(sorted(zip(places, marks.get_array(), strict=True)))


def colours(ax):
    return np.array(list(mapped(ax).values()))


def bar_label(ax):
    return ax.collections[0].colorbar.ax.get_xlabel()


def line(ax, label):
    return next(own for own in ax.lines if own.get_label().startswith(label))


def heights(ax):
    return np.array([bar.get_height() for bar in ax.patches])


def ranges(collection):
    """The two ends of each line."""
    return np.array(collection.get_segments())


def band(ax, label, x):
    """The bottom and the top of a filled band at this x."""
    vertices = next(own for own in ax.collections if own.get_label() == label).get_paths()[0].vertices
    there = vertices[vertices[:, 0] == x, 1]
    return there.min(), there.max()
