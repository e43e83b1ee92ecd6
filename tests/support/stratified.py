"""Rows by age and sex on the small map, and the checked inputs that a regression makes of a table."""

import numpy as np
import pandas as pd
from maps import EDGES, IDS

from tractwise.models.common.inputs import Inputs, read_inputs
from tractwise.storage.saved_file import read_record, write_record

STRATA = ["age", "sex"]


def simulate_rows(seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.MultiIndex.from_product([IDS, ["young", "middle", "old"], ["f", "m"]], names=["area", *STRATA])
    rows = rows.to_frame(index=False).assign(people=rng.integers(200, 3000, len(rows)), smokers=rng.random(len(rows)))
    return rows.assign(
        count=rng.poisson(rows["people"] * rows["age"].map({"young": 1e-3, "middle": 8e-3, "old": 0.02}))
    )


def read(text, data, weights=EDGES, ids="area", missing="raise", sizes=None, **options):
    return read_inputs(text, data, ids, weights, sizes or {"exposure": "people"}, missing, **options)


def reopened(inputs, folder):
    write_record(inputs.to_record(), folder / "inputs.nc")
    return Inputs.from_record(read_record(folder / "inputs.nc"))
