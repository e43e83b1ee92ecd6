"""Fitting GCE again without some outcomes, and predicting those."""

from dataclasses import dataclass, replace

import numpy as np

from tractwise.arrays import Flags
from tractwise.models.common.fit import Predicted
from tractwise.models.gce.fit import solve
from tractwise.models.gce.specification import Specification


@dataclass(frozen=True)
class GCERefit:
    spec: Specification
    title: str = "Generalised cross entropy"
    density: None = None
    notes: tuple[str, ...] = ("GCE assumes no distribution, so it has no ELPD. Its means are the rescaled ones.",)

    def predict(self, hidden: Flags, seed: int) -> Predicted:
        fit = solve(replace(self.spec, inputs=self.spec.inputs.hiding(hidden)))
        table = fit._predict_rows(np.flatnonzero(hidden))[["rescaled", "lower", "upper"]]
        return Predicted(table.rename(columns={"rescaled": "mean"}).assign(elpd=np.nan), fit._faults())
