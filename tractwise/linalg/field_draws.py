"""White noise turned into draws of a field, whose precision is a weighted sum of parts."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular

from tractwise.arrays import Floats
from tractwise.linalg.cholesky import backward, factorise, forward, storage
from tractwise.linalg.precision import fill, prepare

type Colour = Callable[[Floats], Floats]  # of a row for each draw; it may overwrite the noise
JITTER = 1e-9  # the relative rise of its diagonal that lets an intrinsic precision be factorised


class SparseColouring:
    """The draws x have `constraints` @ x = 0. The precision need be positive definite only among such x."""

    def __init__(self, parts: Iterable[sp.sparray], constraints: sp.csr_array) -> None:
        parts = tuple(map(sp.csr_array, parts))
        loose = np.asarray(abs(constraints).sum(0) > 0)
        lifted = [part + sp.diags_array(JITTER * loose * part.diagonal()) for part in parts]
        self._order, self._pattern, self._parts = prepare(lifted)
        self._constraints = constraints[:, self._order]

    def at(self, weights: Floats) -> Colour:
        fill(self._parts, weights, factor := storage(self._pattern))
        factorise(self._pattern, factor)
        for row in (forbidden := np.ascontiguousarray(self._constraints.toarray())):
            forward(self._pattern, factor, row)
        basis = np.linalg.qr(forbidden.T)[0]

        def colour(noise: Floats) -> Floats:
            noise -= (noise @ basis) @ basis.T
            for row in noise:
                backward(self._pattern, factor, row)
            return noise[:, np.argsort(self._order)]

        return colour


class DenseColouring:
    """From symmetric weights C and their row sums D. The precision is tau D (I - rho W)^order.

    Its weights are tau times the powers of rho.
    """

    def __init__(self, C: Floats, degree: Floats, order: int) -> None:
        self._C, self._degree, self._order = C, degree, order

    def at(self, weights: Floats) -> Colour:
        first = np.diag(self._degree) - weights[1] / weights[0] * self._C
        root = cholesky(first if self._order == 1 else (first / self._degree) @ first, overwrite_a=True)
        return lambda noise: solve_triangular(root, noise.T).T / np.sqrt(weights[0])
