"""What a fit will hold in memory, worked out from its options and checked against the limits."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from tractwise.data import limits
from tractwise.errors import check_whole
from tractwise.inference.latent import Role
from tractwise.inference.sampling import Settings
from tractwise.inference.slice.sampler import ITERATIONS
from tractwise.models.specification import Specification
from tractwise.weights.decay import Decay

_SAMPLED_DISTANCES = 2**22
_FEW_RECORDS = 5000  # whose pairs all fit


def check_stored_draws(spec: Specification, settings: Settings, options: dict[str, Any]) -> None:
    """`options` are the method's own, with their defaults."""
    for name in ("blocks", "block_size", "iterations"):
        if options.get(name) is not None:
            check_whole(name, options[name], 1)
    # Warm-up holds its longest stage, which is about half of it.
    draws, areas = max(settings.draws, (settings.tune or 0) // 2), len(spec.design.y)
    if "iterations" in options or options.get("block_method") == "slice":
        draws = min(draws, int(options.get("iterations") or ITERATIONS))
    by_area = sum(unknown.role in (Role.TAU, Role.NOISE) for unknown in spec.unknowns)
    values, way_out = len(spec.design.terms) + len(spec.unknowns), "Use fewer draws or chains, or a shorter tune"
    if "blocks" in options:
        values = values * int(options["blocks"]) + by_area * min(int(options["block_size"]), areas)
        way_out = "Use fewer draws, chains or blocks."
    else:
        values += by_area * areas
        way_out += ", or method='block', which keeps no area effects." if by_area else "."
    limits.check_draws(settings.chains, draws, values, way_out)


def sparse_weights(decay: Decay) -> sp.csr_array:
    check_within(decay, decay.cutoff, "Use a shorter cutoff, and check its units.")
    return decay.sparse()


def check_within(decay: Decay, reach: float | None, way_out: str, held: float = 1.0) -> None:
    """Refuse a reach that takes in too many pairs, as counted from evenly spaced records."""
    if len(decay) > _FEW_RECORDS:
        sample = decay.distances(slice(None, None, len(decay) ** 2 // _SAMPLED_DISTANCES + 1))
        near = np.count_nonzero(sample <= (reach or np.inf)) - len(sample)
        limits.check_pairs(near / len(sample) * len(decay), way_out, held)
