import numpy as np
import pandas as pd
import pytest

from tractwise.inference.dual.problem import Source
from tractwise.models.gce.predictions import predictions


def test_a_rescaled_probability_stops_at_one():
    chances = np.array([0.2, 0.9])
    signal = Source(np.log(chances / (1 - chances))[:, None], np.array([0.0, 1]), np.zeros((2, 2)), np.ones(2))
    with pytest.warns(UserWarning, match="1 area above the largest possible outcome: b"):
        table = predictions(signal, np.ones(1), np.eye(1), 1.5, pd.Index(["a", "b"]))
    np.testing.assert_allclose(table[["mean", "rescaled"]], [[0.2, 0.3], [0.9, 1]])
