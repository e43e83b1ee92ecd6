"""A latent model's exact log posterior, on arrays arranged for the kernels.

The latent vector is x = (the effects, u), where the effects are in the layout's order, and u holds the coefficients
in units of their priors' scales. `theta` holds the other parameters, each mapped to the whole line.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tractwise.arrays import Floats, Integers
from tractwise.inference.densities import constrain, log_density
from tractwise.inference.likelihoods import Outcome
from tractwise.inference.predictor import Predictor
from tractwise.inference.ranges import Ranges, add_ranges
from tractwise.inference.rotation import Rotation
from tractwise.inference.traced import Program, replay
from tractwise.linalg.compiled import kernel
from tractwise.linalg.constraints import Constraints
from tractwise.linalg.dense import Dense
from tractwise.linalg.pattern import Pattern
from tractwise.linalg.precision import Parts, Rows
from tractwise.linalg.records import Record

# The results of a target's program. rho and tau are those of dense weights, and the parts' weights come last.
RHO, TAU, DISPERSION, NOISE, ZEROS, LOG_NORMALISER, WEIGHTS = range(7)


@dataclass(frozen=True, eq=False)
class Target(Record):
    outcome: Outcome
    ranges: Ranges
    offset: Floats
    predictor: Predictor
    coefficient_priors: Floats
    parameter_priors: Floats
    program: Program
    effects: int  # their length in all
    size: int  # the length of x
    errors: int  # the length of e
    free: int  # the length of z, less that of e
    warped: Floats  # one for each entry of x and e that a frame may bend, and else zero
    level: Floats  # times x, the mean over the rows of the part of eta that is not bent
    prior: Rows  # the effects' exact precision
    precision: Parts  # what the factor takes of that
    pulls: Parts  # the prior's gradient at x = 0, which is mostly zero
    rotation: Rotation
    pattern: Pattern
    constraints: Constraints
    dense: Dense | None
    dense_entries: Integers  # where x holds the effect that has those weights
    order: int  # of its autoregression
    mode_pattern: Any  # of a full matrix with a row for each of its modes; None without it

    def split(self, position: Floats) -> list[Floats]:
        """(x, e) and theta."""
        return np.split(position, [self.size + self.errors])


@kernel
def parameter_terms(target: Target, theta: Floats) -> tuple[Floats, float]:
    """The program's results, and every term of the log posterior that depends on the parameters alone."""
    parameters, value = np.empty(len(theta)), 0.0
    for k in range(len(theta)):
        parameters[k], log_slope = constrain(target.parameter_priors[k], theta[k])
        value += log_slope + log_density(target.parameter_priors[k], parameters[k])
    natural = replay(target.program, parameters)
    return natural, value + natural[LOG_NORMALISER]


@kernel
def observe(
    likelihood: Any, target: Target, natural: Floats, eta: Floats, score: Floats, curvature: Floats, total: bool
) -> float:
    """Fill in every row's score and curvature and, if `total`, return the log likelihood."""
    value = likelihood(target.outcome, eta, natural[DISPERSION], score, curvature, total)
    return value + add_ranges(target.ranges, eta, natural[DISPERSION], natural[ZEROS], score, curvature, total)
