"""White noise turned into draws of a field, whose precision is sparse or dense."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular

from tractwise.arrays import Floats
from tractwise.linalg.cholesky import backward, factorise, storage
from tractwise.linalg.polynomial import fill, prepare

type Colour = Callable[[Floats], Floats]  # of one draw, or a row for each; it may overwrite the noise


class SparseColouring:
    """From the precision at tau = 1, as the coefficients of 1, rho and rho^2."""

    def __init__(self, matrices: Iterable[sp.sparray]) -> None:
        self._order, self._pattern, self._precision = prepare(tuple(map(sp.csr_array, matrices)))

    def at(self, rho: float) -> Colour:
        fill(self._precision, float(rho), 1.0, factor := storage(self._pattern))
        factorise(self._pattern, factor)

        def colour(noise: Floats) -> Floats:
            for row in np.atleast_2d(noise):
                backward(self._pattern, factor, row)
            return noise[..., np.argsort(self._order)]

        return colour


class DenseColouring:
    """From symmetric weights C and their row sums D. The precision at tau = 1 is D (I - rho W)^order."""

    def __init__(self, C: Floats, degree: Floats, order: int) -> None:
        self._C, self._degree, self._order = C, degree, order

    def at(self, rho: float) -> Colour:
        first = np.diag(self._degree) - rho * self._C
        root = cholesky(first if self._order == 1 else (first / self._degree) @ first, overwrite_a=True)
        return lambda noise: solve_triangular(root, noise.T).T
