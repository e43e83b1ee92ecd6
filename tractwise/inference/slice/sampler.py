"""The slice scheme from start to finish: a fixed number of iterations, less the burn-in."""

import copy
import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats, Integers
from tractwise.errors import InputError, check_whole
from tractwise.inference.chains import Chain, Run, Trace, fill
from tractwise.inference.interrupts import finish
from tractwise.inference.latent import LatentModel, Role
from tractwise.inference.layout import Layout
from tractwise.inference.likelihoods import Likelihood, compiled
from tractwise.inference.sampling import Bar, Draws, Settings, workers
from tractwise.inference.slice.sites import compiled_site
from tractwise.inference.slice.sweep import MOST_PARTS, STATISTICS, Scheme, advance
from tractwise.inference.target import Target
from tractwise.linalg.dense import Dense

ITERATIONS, BURN_IN = 25_000, 5_000
_WORK_PER_STRETCH = 3e7  # in evaluations of one area's likelihood: about half a second
_SHORTEST_STRETCH = 50

type _Rows = tuple[Integers, Integers, Floats, Floats, Floats]


class Plan(NamedTuple):
    iterations: int  # of each chain, with its burn-in
    burn_in: int
    start: dict[str, Floats]  # beta and each parameter

    @classmethod
    def checked(cls, iterations: int | None, burn_in: int | None, start: dict[str, Floats]) -> "Plan":
        iterations = ITERATIONS if iterations is None else iterations
        check_whole("iterations", iterations, 10)
        burn_in = min(BURN_IN, iterations // 5) if burn_in is None else burn_in
        check_whole("burn_in", burn_in, 0)
        if iterations - burn_in < 8:
            raise InputError(
                f"iterations ({iterations:,}) counts the burn_in ({burn_in:,}), so it must be well above it."
            )
        return cls(int(iterations), int(burn_in), start)


def sample(model: LatentModel, settings: Settings, bar: Bar, plan: Plan) -> Draws:
    draws = min(settings.draws, plan.iterations - plan.burn_in)
    thin = (plan.iterations - plan.burn_in) // draws
    burn_in = plan.iterations - draws * thin  # with the iterations that the thinning leaves over
    with workers(settings.executor, settings.chains) as executor:
        layout = Layout(model, plain=True)
        target, scheme = layout.target, prepare(layout)
        states = [
            Chain(_first_position(layout, plan), rng)
            for rng in np.random.default_rng(settings.seed).spawn(settings.chains)
        ]
        work = len(target.offset) * (6 * len(scheme.moves) + 12) + (scheme.values.size + scheme.full.size) / 30 + 500
        longest = int(max(_WORK_PER_STRETCH / work, _SHORTEST_STRETCH))

        def run(trace: Trace) -> None:
            task = functools.partial(stretch, model.likelihood, target, scheme, thin=trace.thin)
            fill(trace, task, longest, states, executor, bar.advance)

        bar.phase("Burning in", settings.chains * burn_in)
        for rows, iterations in ((burn_in // longest, longest), (1, burn_in % longest)):
            if rows * iterations:
                run(Trace.empty(states, rows, len(STATISTICS), iterations))
        bar.phase("Sampling", settings.chains * draws * thin)
        trace, interrupted = Trace.empty(states, draws, len(STATISTICS), thin), False
        try:
            run(trace)
            finish()
        except KeyboardInterrupt:
            trace, interrupted = trace.salvaged(), True
    statistics = dict(zip(STATISTICS, np.moveaxis(trace.run.statistics, -1, 0), strict=True))
    return Draws(layout.variables(trace.run.kept), statistics, burn_in, thin, interrupted)


def stretch(
    likelihood: Likelihood, target: Target, scheme: Scheme, chain: Chain, rows: int, thin: int
) -> tuple[Chain, Run]:
    """One chain's next rows."""
    run, moved = Run.empty((rows,), chain, len(STATISTICS)), copy.deepcopy(chain)
    advance(compiled(likelihood), compiled_site(likelihood), target, scheme, *moved, thin, *run)
    return moved, run


def prepare(layout: Layout) -> Scheme:
    layout.refuse_bounded_coefficients()
    target, model, columns = layout.target, layout.model, layout.target.predictor.columns
    # Along these lines the coefficients are nearly independent, so their units and overlap cost nothing.
    rough_eta, curvature = model.rough_eta[layout.rows], np.empty(len(target.offset))
    dispersion = next((p.start for p in model.parameters if p.role is Role.DISPERSION), 1.0)
    model.likelihood(target.outcome, rough_eta, dispersion, np.empty(len(curvature)), curvature, False)
    weighted = np.vstack([(columns * np.sqrt(curvature)).T, np.eye(len(columns))])
    directions = np.ascontiguousarray(np.linalg.inv(np.linalg.qr(weighted, mode="r")).T)
    return Scheme(
        *(_by_full_rows(target.dense, target.order) if target.dense else _by_rows(target)),
        directions,
        directions @ columns,
        rough_eta,
        np.array([parameter.role is Role.DISPERSION for parameter in model.parameters], bool),
    )


def _by_rows(target: Target) -> _Rows:
    own, size = target.precision, target.effects
    start, row, column, value = own.start, own.row, own.column, own.value
    keys, entry = np.unique(row.astype(np.int64) * size + column, return_inverse=True)
    coefficients = np.zeros((MOST_PARTS, len(keys)))
    coefficients[np.repeat(np.arange(len(start) - 1), np.diff(start)), entry] = value
    row, column = np.divmod(keys, max(size, 1))
    lower = sp.csr_array((np.arange(1, len(keys) + 1), (row, column)), shape=(size, size))
    whole, diagonal = sp.csr_array(lower + sp.tril(lower, -1).T), np.zeros((MOST_PARTS, size))
    diagonal[:, row[row == column]] = coefficients[:, row == column]
    values = np.ascontiguousarray(coefficients[:, whole.data - 1])
    return whole.indptr.astype(np.int64), whole.indices.astype(np.uint32), values, diagonal, np.zeros((0, 0, 0))


def _by_full_rows(dense: Dense, order: int) -> _Rows:
    size = len(dense.rows)
    full, diagonal = np.empty((order, size, size)), np.zeros((3, size))
    for row, source in zip(full[0], dense.rows, strict=True):
        row[:] = -order * dense.matrix[source, dense.rows]
    diagonal[0] = dense.degree
    for second in full[1:]:
        np.matmul(full[0] / (4 * dense.degree), full[0], out=second)
        diagonal[2] = np.diag(second)
    return np.zeros(size + 1, np.int64), np.zeros(0, np.uint32), np.zeros((3, 0)), diagonal, full


def _first_position(layout: Layout, plan: Plan) -> Floats:
    return layout.position(plan.start | {"phi": np.zeros(layout.target.effects), "e": np.zeros(layout.target.errors)})
