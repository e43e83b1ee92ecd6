"""The EIS likelihood as a PyTensor Op, with its gradient and a Numba implementation."""

import sys
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_funcify

from tractwise.arrays import Floats
from tractwise.errors import InputError
from tractwise.inference.compiling import announced
from tractwise.inference.eis.counts import BETA, KAPPA, NOISE, PERIOD, RHO, TAU, XI, Counts
from tractwise.inference.eis.likelihood import value_and_gradient
from tractwise.linalg.compiled import callback, kernel_or_python
from tractwise.linalg.rows import Sparse

_COMPILING = "Compiling the EIS likelihood for this machine. This takes about two minutes, and happens once."


class EISOp(Op):
    """Its outputs are the log likelihood and, hidden from the caller, its gradient."""

    default_output = 0

    def __init__(self, counts: Counts, noise: Floats, simulate: bool) -> None:
        self._data = counts, counts.rough_state(), noise, simulate

    def make_node(
        self,
        kappa: Any,
        rho: Any,
        sigma_tau: Any,
        sigma_e: Any,
        beta: Any,
        mu_xi: Any = None,
        sigma_xi: Any = None,
        sigma_period: Any = None,
    ) -> Apply:
        counts = self._data[0]
        if counts.unconditional and (mu_xi is None or sigma_xi is None):
            raise InputError("The unconditional start needs mu_xi and sigma_xi too.")
        if counts.period_effects != (sigma_period is not None):
            raise InputError("Pass sigma_period if, and only if, the panel has period_effects=True.")
        start = (1.0 if value is None else value for value in (mu_xi, sigma_xi, sigma_period))
        inputs = [pt.as_tensor(value).astype("float64") for value in (kappa, rho, sigma_tau, sigma_e, beta, *start)]
        terms = counts.X.shape[2] - counts.unconditional
        if [value.ndim for value in inputs] != [0, 0, 0, 0, 1, 0, 0, 0] or inputs[4].type.shape[0] not in (None, terms):
            raise InputError(f"beta must be a vector of length {terms}, and the other parameters single numbers.")
        inputs[4] = pt.specify_shape(inputs[4], terms)
        return Apply(self, inputs, [pt.dscalar(), pt.tensor(dtype="float64", shape=(BETA + terms + 1,))])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        with np.errstate(all="ignore"):
            given = _packed(*inputs)
            outputs[0][0], outputs[1][0] = np.array(_evaluate(*self._data, given)), given

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            raise NotImplementedError("The EIS likelihood has no second derivative in a graph.")
        gradient = cotangents[0] * outputs[1]
        return [
            *(gradient[k] for k in (KAPPA, RHO, TAU, NOISE)),
            gradient[BETA:-1],
            *(gradient[k] for k in (-1, XI, PERIOD)),
        ]


@kernel_or_python
def _packed(
    kappa: Any, rho: Any, sigma_tau: Any, sigma_e: Any, beta: Any, mu_xi: Any, sigma_xi: Any, sigma_period: Any
) -> Floats:
    given = np.empty(BETA + len(beta) + 1)
    given[KAPPA], given[RHO], given[TAU], given[NOISE] = kappa.item(), rho.item(), sigma_tau.item(), sigma_e.item()
    given[XI], given[PERIOD], given[-1] = sigma_xi.item(), sigma_period.item(), mu_xi.item()
    for k in range(len(beta)):
        given[BETA + k] = beta[k]
    return given


def _evaluate(counts: Counts, guess: Floats, noise: Floats, simulate: bool, given: Floats) -> float:
    """The log likelihood. `given` is overwritten by the gradient."""
    at = given[: BETA + counts.X.shape[2]].copy()
    at[TAU:BETA] = np.log(given[TAU:BETA])
    value, gradient = value_and_gradient(counts, at, guess, noise, simulate)
    gradient[TAU:BETA] *= np.exp(-at[TAU:BETA])
    given[:] = 0.0
    if np.isfinite(value):
        given[: len(at)] = gradient
    return value


@numba_funcify.register(EISOp)
def _under_numba(op: EISOp, node: Apply, **_: Any) -> Any:
    # Called by its address, the likelihood is compiled once and cached, and not again within every graph.
    with announced(lambda: print(_COMPILING, file=sys.stderr)):
        evaluate = callback(_evaluate, numba.float64(*map(numba.typeof, op._data), numba.float64[::1]))
    (y, size, constant, X, W, Wt, unconditional, stationary, shocks, scatter, before, rank), guess, noise, simulate = (
        op._data
    )

    @numba.njit
    def likelihood(
        kappa: Any, rho: Any, sigma_tau: Any, sigma_e: Any, beta: Any, mu_xi: Any, sigma_xi: Any, sigma_period: Any
    ) -> Any:
        # Numba makes captured arrays read-only, which is another type: hence the copies.
        weights = Sparse(W.start.copy(), W.column.copy(), W.value.copy())
        transposed = Sparse(Wt.start.copy(), Wt.column.copy(), Wt.value.copy())
        start = unconditional, stationary, shocks, scatter, before.copy()
        counts = Counts(y.copy(), size.copy(), constant, X.copy(), weights, transposed, *start, rank.copy())
        given = _packed(kappa, rho, sigma_tau, sigma_e, beta, mu_xi, sigma_xi, sigma_period)
        return np.array(evaluate(counts, guess.copy(), noise.copy(), simulate, given)), given

    return likelihood
