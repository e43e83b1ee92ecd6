"""A short run of `benchmarks.calibration`. It finds gross faults; the whole study finds small ones."""

import itertools

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration.cells import BROKEN, DEFAULT, EFFECTS, IN_TIME, PANEL, SLICE
from benchmarks.calibration.experiment import run
from benchmarks.calibration.panel import Panel
from benchmarks.calibration.uniformity import band, p_value, p_values, running_counts

MOST_TESTS = 14  # for each of the three samplers
THRESHOLD = 0.01 / (3 * MOST_TESTS)
PANELS = [
    PANEL,
    *(PANEL._replace(name=f"panel, {start}", problem=Panel(start)) for start in ("conditional", "unconditional")),
]


def pooled(cells, replications):
    """Replications are independent, so a quantity's ranks are uniform across cells too."""
    ranks = pd.concat([run(cell, range(replications)).ranks for cell in cells])
    return p_values(ranks, cells[0].draws)


@pytest.mark.parametrize(
    ("cells", "replications"), [(DEFAULT, 5), (SLICE, 5), (PANELS, 2)], ids=["mcmc", "slice", "panel"]
)
@pytest.mark.slow
def test_ranks_are_uniform(cells, replications):
    p = pooled(cells, replications)
    assert 10 <= len(p) <= MOST_TESTS
    assert (p > THRESHOLD).all(), p


@pytest.mark.slow
def test_ranks_are_uniform_under_sums_of_effects():
    p = pooled(EFFECTS + IN_TIME, 3)
    assert {"spatial_share", "zero_share", "sd_interaction", "log likelihood"} < set(p.index)
    assert (p > 0.01 / len(p)).all(), p


@pytest.mark.slow
def test_a_dropped_jacobian_fails_the_same_check():
    assert pooled([BROKEN], 20)["tau"] < THRESHOLD


def test_the_p_value_is_exact():
    """Among all equally likely sets of ranks, the share with a p value as small as one's is that p value."""
    sets, ways = np.unique(np.sort(list(itertools.product(range(4), repeat=6))), axis=0, return_counts=True)
    p = np.array([p_value(ranks, 3) for ranks in sets])
    assert p.min() == pytest.approx(2 / 4**6)
    assert p == pytest.approx([ways[p <= own * (1 + 1e-9)].sum() / 4**6 for own in p])


def test_the_check_has_its_nominal_size():
    ranks, (lower, upper) = np.random.default_rng(0).integers(40, size=(10_000, 500)), band(500, 39, 0.05)
    counts = np.array([running_counts(own, 39) for own in ranks])
    fails = ((counts < lower) | (counts > upper)).any(1)
    assert fails.mean() == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / len(ranks)))
    for failed in (True, False):
        assert all((p_value(own, 39) <= 0.05) == failed for own in ranks[fails == failed][:10])


@pytest.mark.parametrize(("mean", "sd"), [(0.3, 1), (-0.3, 1), (0, 0.7), (0, 1.5)])
def test_the_check_sees_a_posterior_that_is_shifted_narrow_or_wide(mean, sd):
    rng = np.random.default_rng(0)
    ranks = np.sum(rng.normal(mean, sd, (39, 500)) < rng.normal(size=500), axis=0)
    assert p_value(ranks, 39) < THRESHOLD
