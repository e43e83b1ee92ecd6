"""Which factor a model's frame holds: by modes in time or whole, and thinned or complete."""

from functools import partial

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.layout import Layout
from tractwise.inference.sampling import side_by_side
from tractwise.inference.target import Target
from tractwise.inference.whitened.solves import pull_back, push, restoring
from tractwise.inference.whitened.start import Search
from tractwise.inference.whitened.thinning import thin
from tractwise.linalg.constraints import project

_POOR = 6.0  # a condition number
_EXACT, _WORSE, _BROKEN = 1.001, 1.8, 30  # times the condition number of the complete factor
_STICKY, _FLUENT = 0.35, 0.7  # of theta's acceptance
_MOST_BANDED = 1e9  # the work of a banded factor, beyond which even the whole one's pattern takes too long to find
_LANCZOS_STEPS, _MOST_REFINEMENTS = 16, 12
_MEAN_ERROR = 0.1  # the share of the way to the frame's mean that its refinement may leave
_THINNED_AT = 4.0  # sds of theta from its mode, out to which a thinned factor must stay good


def at_mode(layout: Layout) -> Search:
    (search := Search(layout)).climb()
    if layout.by_modes:  # whose error moves Laplace's mode too far for the factor to be chosen there
        search.polish()
    return search


def opening(layout: Layout, thinned: bool = True) -> Search:
    """A search at the mode, in the layout to sample in, which may be another."""
    search, condition = at_mode(layout), 1.0
    if layout.by_modes:
        if layout.has_shared_cells:  # now that the curvature is known, the rows of a cell can be weighed by it
            search.use(Layout(layout.model, curvature=search.frame().bend[np.argsort(layout.rows)]))
        condition = condition_number(search)
        if condition > _POOR and (whole := _whole(search.layout, condition / 2)):
            return opening(whole)
        gain = max((condition**0.5 - 1) / (condition**0.5 + 1), 0.01)  # of a step of conjugate gradients
        search.refinements = int(np.clip(np.round(np.log(_MEAN_ERROR) / np.log(gain)), 1, _MOST_REFINEMENTS))
    if thinned:
        complete, thetas = search.layout, np.vstack([search.star(_THINNED_AT), search.corners(_THINNED_AT)])
        search.use(thin(complete, search.anchoring, search.anchor, thetas))
        # Entries that are each small can together hold a stiff direction, such as a smooth's straight line.
        if search.layout is not complete and not _holds(search, thetas, condition):
            search.use(complete)
    return search


def _holds(search: Search, thetas: Floats, condition: float) -> bool:
    """Whether a thinned factor is nearly as good at the mode, and breaks down at none of the other thetas."""
    if not _EXACT < (own := condition_number(search)) <= _WORSE * condition:
        return own <= _EXACT
    others = side_by_side(partial(condition_number, search), thetas[1:], search.layout.is_large)
    return max(others, default=0) <= _BROKEN * condition


def second_thoughts(layout: Layout, acceptance: float) -> Search | None:
    """A search in a better layout, if theta's `acceptance` in warm-up was low.

    A cheap factor that suits the posterior's mode can fail in its tail, such as where a panel's sigma_e nears zero.
    """
    if not acceptance <= _STICKY:  # or was not measured
        return None
    if layout.by_modes:
        whole = _whole(layout, (_FLUENT / max(acceptance, 0.05)) ** 3)
        return opening(whole, thinned=False) if whole else None
    return opening(Layout(layout.model, whole=True), thinned=False) if layout.target.pattern.incomplete else None


def _whole(layout: Layout, gain: float) -> Layout | None:
    """With the whole factor, unless an iteration would take more than `gain` times as long."""
    periods, areas = len(layout.target.rotation.basis), int(layout.target.rotation.spans[:, 1].max())
    if periods * areas * min(areas, 2 * periods * areas**0.5) ** 2 > _MOST_BANDED:
        return None
    whole = Layout(layout.model, whole=True)
    return whole if _work(whole.target) < gain * _work(layout.target) else None


def condition_number(search: Search, theta: Floats | None = None) -> float:
    """Of the exact quadratic's precision as the frame sees it, by Lanczos' method. A perfect frame has 1."""
    target, expansion = search.layout.target, search.anchoring.held(search.anchor)
    frame = search.anchoring.frame(expansion, search.theta if theta is None else theta)
    vector, basis, images = np.random.default_rng(0).standard_normal(target.free), list[Floats](), []
    for _ in range(_LANCZOS_STEPS if theta is None else _LANCZOS_STEPS // 2):
        for earlier in basis * 2:  # twice over, against rounding
            vector = vector - (earlier @ vector) * earlier
        project(target.constraints, frame.forbidden, vector)
        if not (length := np.linalg.norm(vector)) > 1e-6:
            break
        basis.append(vector / length)
        vector = -pull_back(target, frame, restoring(target, expansion, frame, push(target, frame, vector / length)))
        images.append(vector.copy())
    small = np.array(basis) @ np.array(images).T
    values = np.linalg.eigvalsh(small) if basis and np.isfinite(small).all() else np.array([0.0, 1.0])
    return float(values[-1] / max(values[0], 1e-6 * values[-1]))


def _work(target: Target) -> float:
    """Of one iteration, roughly, in passes over one entry of the factor."""
    pattern, constraints = target.pattern, target.constraints
    widths, heights, held = np.diff(pattern.first), np.diff(pattern.row_start), len(constraints.value)
    columns = (
        (widths * heights)[constraints.panels].sum() + 8 * len(constraints.singles) + held * len(constraints.start) / 8
    )
    step = 2 * pattern.value_start[-1] + len(target.prior.column) + held + 25 * len(target.offset)
    return float((widths * heights**2.0).sum() / 8 + columns + 10 * step)
