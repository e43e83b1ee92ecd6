"""The test for shocks that all areas share: the score test of adding a dummy for each period."""

import numpy as np
from scipy.special import chdtrc

from tractwise.inference.eis.propagation import GROUP, Approximation


def shock_test(approximation: Approximation) -> list[float]:
    """The statistic, its degrees of freedom and p; nothing if the terms already give each period its own level.

    kappa, rho and the sigmas are taken as known. They absorb a part of any shock, so the test is conservative.
    """
    process, (periods, areas) = approximation.process, approximation.curvature.shape
    design, first = process.design, int(process.counts.needs_stationarity)
    dummies = np.eye(periods + 1)[:, None, first:-1]
    groups = np.array_split(dummies, -(-dummies.shape[2] // GROUP), axis=2)
    left = approximation.unabsorbed(design)
    cross, own = left.sum(1)[first:-1], np.tensordot(design, left, ((0, 1), (0, 1)))
    sums = approximation.map(lambda group: approximation.unabsorbed(group.repeat(areas, 1)).sum(1)[first:-1], groups)
    whole, slopes = np.hstack(list(sums)), cross @ np.linalg.pinv(own, 1e-10, hermitian=True)
    residual = approximation.residual[..., 0]
    score = residual.sum(1)[first:-1] - slopes @ np.tensordot(residual, design, 2)
    if not np.isfinite(covariance := whole - slopes @ cross.T).all():
        return []
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > 1e-3 * np.diag(whole).max()
    statistic = float(np.sum((score @ directions[:, kept]) ** 2 / variances[kept]))
    return [statistic, float(kept.sum()), float(chdtrc(kept.sum(), statistic))] if kept.any() else []
