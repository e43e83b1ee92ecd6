import json
import os
import re
import subprocess
import sys

import formulaic
import numpy as np
import oversized
import pytest
from maps import model

import tractwise as tw
from tractwise.data import limits
from tractwise.inference.sampling import Settings
from tractwise.models.regression.spec.checks import check_stored_draws


@pytest.fixture(scope="module")
def endings():
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}  # each reserves memory
    done = subprocess.run([sys.executable, oversized.__file__], capture_output=True, timeout=600, env=one_thread)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
@pytest.mark.slow
def test_each_limit_refuses_under_a_cap_on_memory(endings):
    expected = {name: rf"InputError: (?=.*[\d,.]+ GB.*limit is).*{way}" for name, (_, way) in oversized.JOBS.items()}
    assert {name: said for name, (said, _) in endings.items() if not re.match(expected[name], said)} == {}


@pytest.mark.parametrize(
    "terms",
    ["1", "zone", "0 + zone", "zone * C(tested)", "zone:C(tested)", "poverty:zone", "C(np.floor(poverty)) * income"],
)
def test_terms_are_counted_as_formulaic_makes_them(areas, monkeypatch, terms):
    counts = []
    monkeypatch.setattr(limits, "check_terms", lambda rows, terms, way_out: counts.append(terms) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        model(areas, terms=terms)
    assert counts == [formulaic.model_matrix(terms, areas).shape[1]]


def test_100_000_areas_may_keep_the_default_draws_of_two_effects_each(monkeypatch):
    monkeypatch.setattr(limits, "_installed", lambda: 0)
    large = oversized.regression(100_000, family="poisson_lognormal", spatial="car", weights=oversized.NO_LINKS)
    check_stored_draws(large._spec, Settings.checked(1000, 4, None, None, 1, None), {})
    twice = Settings.checked(2000, 4, None, None, 1, None)
    with pytest.raises(tw.InputError, match="26 GB"):
        check_stored_draws(large._spec, twice, {})
    check_stored_draws(large._spec, twice, {"iterations": 1000})  # the slice scheme keeps no more than it makes
    monkeypatch.setattr(limits, "_installed", lambda: 64e9)
    check_stored_draws(large._spec, twice, {})


def test_periods_that_span_an_absurd_range_are_not_laid_out():
    data = oversized.records(6).assign(area=[0, 1] * 3, period=np.repeat([1, 2, 10**15], 2))
    with pytest.raises(tw.InputError, match="gap between 2 and 1000000000000000"):
        tw.Panel("count ~ 1", data, ids="area", time="period", weights=oversized.NO_LINKS)
