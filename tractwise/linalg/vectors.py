"""Sums and dot products for kernels. BLAS would bring its threads, and last digits that depend on alignment."""

from tractwise.arrays import Floats
from tractwise.linalg.compiled import kernel, kernel_of_sums


@kernel_of_sums
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel_of_sums
def weighted_dot(a: Floats, b: Floats, weights: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i] * weights[i]
    return total


@kernel
def add_multiple(total: Floats, factor: float, vector: Floats) -> None:
    for i in range(len(total)):
        total[i] += factor * vector[i]
