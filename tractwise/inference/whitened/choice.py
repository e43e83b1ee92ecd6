"""Which factor a model's frame holds: the cheap one by modes in time, or the whole one where that is too poor."""

from typing import Any

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.layout import Layout
from tractwise.inference.target import Target
from tractwise.inference.whitened.expansion import Expansion
from tractwise.inference.whitened.frame import build
from tractwise.inference.whitened.solves import Frame, precision_times, pull_back, push
from tractwise.inference.whitened.start import first_tuning
from tractwise.inference.whitened.transition import Tuning
from tractwise.linalg.cholesky import storage
from tractwise.linalg.constraints import project

_POOR = 6.0  # a condition number
_STICKY, _FLUENT = 0.35, 0.7  # of theta's acceptance
_MOST_BANDED = 1e9  # the work of a banded factor, beyond which even the whole one's pattern takes too long to find
_LANCZOS_STEPS, _MOST_REFINEMENTS = 16, 12
_MEAN_ERROR = 0.03  # the share of the way to the frame's mean that its refinement may leave


def opening(likelihood: Any, layout: Layout) -> tuple[Layout, Tuning]:
    """The layout to sample in, which may be another, and its first tuning."""
    tuning = first_tuning(likelihood, layout)
    if not layout.by_modes:
        return layout, tuning
    model, frame = layout.model, _frame(likelihood, layout.target, tuning)
    # Now that the curvature is known, the rows of a cell can be weighed by it.
    layout = Layout(model, curvature=frame.bend[np.argsort(layout.rows)]) if layout.has_shared_cells else layout
    condition = condition_number(layout.target, tuning.expansion, _frame(likelihood, layout.target, tuning))
    if condition > _POOR and (whole := _whole(layout, condition / 2)):
        return whole, first_tuning(likelihood, whole)
    gain = max((condition**0.5 - 1) / (condition**0.5 + 1), 0.01)  # of a step of conjugate gradients
    refinements = int(np.clip(np.round(np.log(_MEAN_ERROR) / np.log(gain)), 1, _MOST_REFINEMENTS))
    return layout, tuning._replace(expansion=tuning.expansion._replace(refinements=refinements))


def second_thoughts(layout: Layout, acceptance: float) -> Layout | None:
    """A better layout, if theta's `acceptance` in warm-up was low.

    A factor by modes that suits the posterior's mode can fail in its tail, such as where a panel's sigma_e nears zero.
    """
    if not layout.by_modes or acceptance > _STICKY:
        return None
    return _whole(layout, (_FLUENT / max(acceptance, 0.05)) ** 3)


def _whole(layout: Layout, gain: float) -> Layout | None:
    """With the whole factor, unless an iteration would take more than `gain` times as long."""
    periods, areas = len(layout.target.rotation.basis), int(layout.target.rotation.spans[:, 1].max())
    if periods * areas * min(areas, 2 * periods * areas**0.5) ** 2 > _MOST_BANDED:
        return None
    whole = Layout(layout.model, whole=True)
    return whole if _work(whole.target) < gain * _work(layout.target) else None


def _frame(likelihood: Any, target: Target, tuning: Tuning) -> Frame:
    return build(likelihood, target, tuning.expansion, tuning.mixture.means[0], storage(target.pattern))


def condition_number(target: Target, expansion: Expansion, frame: Frame) -> float:
    """Of the exact quadratic's precision as the frame sees it, by Lanczos' method. A perfect frame has 1."""
    vector, basis, images = np.random.default_rng(0).standard_normal(target.free), list[Floats](), []
    for _ in range(_LANCZOS_STEPS):
        for earlier in basis * 2:  # twice over, against rounding
            vector = vector - (earlier @ vector) * earlier
        project(target.constraints, frame.forbidden, vector)
        if not (length := np.linalg.norm(vector)) > 1e-6:
            break
        basis.append(vector / length)
        vector = pull_back(
            target, frame, precision_times(target, expansion, frame, push(target, frame, vector / length))
        )
        images.append(vector.copy())
    small = np.array(basis) @ np.array(images).T
    values = np.linalg.eigvalsh(small) if basis and np.isfinite(small).all() else np.array([0.0, 1.0])
    return float(values[-1] / max(values[0], 1e-6 * values[-1]))


def _work(target: Target) -> float:
    """Of one iteration, roughly, in passes over one entry of the factor."""
    pattern, constraints = target.pattern, target.constraints
    widths, heights, held = np.diff(pattern.first), np.diff(pattern.row_start), len(constraints.value)
    columns = (widths * heights)[constraints.panels].sum() + held * len(constraints.start) / 8
    step = 2 * pattern.value_start[-1] + pattern.spare + held + 25 * len(target.offset)
    return float((widths * heights**2.0).sum() / 8 + columns + 10 * step)
