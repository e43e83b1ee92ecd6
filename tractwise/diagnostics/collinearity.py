"""How far a model's terms overlap."""

import numpy as np
import pandas as pd

from tractwise.data.design import INTERCEPT, Design

LOW_TOLERANCE = 0.7  # CrimeStat's rule of thumb


def tolerances(design: Design) -> pd.Series:
    """1 - R^2 of each term on the others (Up. 2.18). Without an intercept, R^2 is taken about zero."""
    slopes = np.array(design.terms) != INTERCEPT
    X = design.X[design.observed][:, slopes]
    X = X if slopes.all() else X - X.mean(0)
    inverse = np.linalg.inv(np.linalg.qr(X / np.linalg.norm(X, axis=0), mode="r"))
    index = pd.Index(np.array(design.terms)[slopes], name="term", dtype="str")
    return pd.Series(1 / np.sum(inverse**2, axis=1), index, name="tolerance")
