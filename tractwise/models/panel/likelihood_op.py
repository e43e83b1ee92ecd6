"""`tw.EISLikelihood`: a panel's likelihood for a model of the user's own."""

from tractwise.errors import InputError, check_option, check_whole
from tractwise.inference.eis.likelihood import REGRESSIONS, common_numbers
from tractwise.inference.eis.op import EISOp
from tractwise.models.panel.model import Panel
from tractwise.models.panel.spec.checks import check_dense, check_eis


class EISLikelihood(EISOp):
    """A PyTensor Op for a panel's log likelihood, with the states and area effects integrated out.

        eis = tw.EISLikelihood(panel_model, draws=100)
        with pm.Model():
            ...
            pm.Potential("counts", eis(kappa, rho, sigma_tau, sigma_e, beta))

    The unconditional start also takes `mu_xi` and `sigma_xi`, and period effects `sigma_period`. A process with
    |kappa| + rho of 1 or more has no stationary start, and gets a very low likelihood. To allow such values, build the
    panel with initial="conditional".

    The random numbers are drawn once, from `seed`, so the estimate is a smooth function of the parameters, and the
    Op's gradient is that function's. Under regressions="simulated" the gradient holds the regressions fixed, which is
    right to within Monte Carlo error.
    """

    def __init__(self, model: Panel, draws: int = 500, seed: int = 0, regressions: str = "closed_form") -> None:
        if not isinstance(model, Panel):
            raise InputError(f"model must be a tw.Panel, not a {type(model).__name__}.")
        check_eis(model._spec, "tw.EISLikelihood")
        check_whole("draws", draws, 8)
        check_whole("seed", seed, 0)
        check_option("regressions", regressions, REGRESSIONS)
        counts = model._spec.counts
        check_dense(model._spec, draws)
        super().__init__(counts, common_numbers(counts, draws, seed), regressions == "simulated")
