"""The coordinates in which NUTS moves an effect: free of its constraints, and divided by its size."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pymc.logprob.transforms import Transform


class Unconstrained(Transform):
    """An effect's coordinates in an orthonormal basis of what its constraints allow.

    One block Householder reflection swaps the constraints' rows with the first unit vectors, and so gives that basis.
    """

    name = "free"
    ndim_supp = 1

    def __init__(self, constraints: sp.csr_array, spread: Callable[..., Any], parameters: int) -> None:
        rows, self._spread, self._parameters = constraints.toarray(), spread, parameters
        self._held = held = len(rows)
        left, _, right = np.linalg.svd(rows[:, :held])
        rows = (left @ right).T @ rows  # the same constraints, whose leading block is now symmetric and not negative
        self._mirrors = rows + np.eye(*rows.shape)
        self._amounts = np.linalg.solve(self._mirrors[:, :held], self._mirrors).T

    def _reflected(self, x: Any) -> Any:
        return x - (x @ self._amounts) @ self._mirrors if self._held else x

    def _placed(self, inputs: Any) -> tuple[Any, Any]:
        """The variable's mean and size. Its Op takes a generator, a shape, the parameters, and any mean."""
        values, mu = inputs[2 : 2 + self._parameters], inputs[2 + self._parameters :]
        return mu[0] if mu else 0.0, pt.as_tensor(self._spread(*values))[..., None]

    def forward(self, value: Any, *inputs: Any) -> Any:
        mu, size = self._placed(inputs)
        return self._reflected(value - mu)[..., self._held :] / size

    def backward(self, value: Any, *inputs: Any) -> Any:
        mu, size = self._placed(inputs)
        whole = pt.concatenate([pt.zeros((*value.shape[:-1], self._held)), value], axis=-1) if self._held else value
        return mu + size * self._reflected(whole)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.sum(pt.zeros_like(value) + pt.log(self._placed(inputs)[1]), axis=-1)
