"""An imaginary period at each end of a state, which brings its prior nearer to what a factor by modes assumes.

The cosine transform makes an AR(1)'s precision diagonal but for its two ends. Where counts are low, that error says
more about kappa than the data do, and the chains crawl. A pad depends on the period beside it and meets no count, so it
leaves the posterior as it is. It cuts the error from about kappa to kappa^3. With high counts its own lack of data is
the larger error.
"""

from typing import Any

import scipy.sparse as sp

from tractwise.models.panel.state.equations import Equations, Values


def padding(state: sp.csr_array, W: sp.csr_array) -> Equations:
    """The rows of `state` pick its values, period by period. The Jacobian is |I - rho W| at each end."""
    areas = W.shape[0]
    pads = sp.vstack([state[:areas], state[-areas:]], "csr")
    beside = sp.vstack([state[areas : 2 * areas], state[-2 * areas : -areas]], "csr")
    return Equations(
        [pads, -beside, -sp.block_diag([W, W], "csr") @ pads],
        lambda v: [v["kappa"] / _end(v), v["rho"]],
        lambda v: v["sigma_e"] ** 2 / _end(v),
    )


def _end(values: Values) -> Any:
    """The first and last entries of the diagonal, in the AR(1)-like precision that cosines do make diagonal."""
    return 1 - values["kappa"] + values["kappa"] ** 2
