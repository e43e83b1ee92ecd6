"""The time and memory of the two large panels' fits, and of a Bayesian fit at the paper's size."""

import warnings

import pandas as pd

from benchmarks.panels import pittsburgh, real_model, simulated, simulated_model
from benchmarks.tools import in_new_process, print_table, stopwatch


def timed_fit(name: str, method: str) -> dict[str, str]:
    C, means = pittsburgh()
    with warnings.catch_warnings(action="ignore"):  # five periods, to load the kernels
        simulated_model(simulated(C, means, 0)[: 5 * len(C)], C).fit(solver="iterative", seed=0, progress=False)
    start = {"initial": "conditional"}
    with stopwatch() as watch:
        model = simulated_model(simulated(C, means, 0), C, **start) if method == "mcmc" else real_model(name, **start)
        fit = model.fit(method, draws=500, seed=1, progress=False)
    seconds, table = watch.seconds, pd.concat([fit.parameters, fit.coefficients])
    error = fit.statistics["log_likelihood_mc_error"]
    precision = (
        f"least ESS {table['ess'].min():,.0f}, R-hat {table['r_hat'].max():.3f}"
        if method == "mcmc"
        else f"{(table['mcse'] / table['se']).max():.2f} SE; log likelihood {error:.1f}"
    )
    size = " x ".join(f"{length:,}" for length in model._spec.y.T.shape)
    row = {"Panel": name, "Size": size, "Method": method, "Converged": str(fit.converged)}
    return row | {"Monte Carlo error": precision, "Seconds": f"{seconds:.0f}"}


def main() -> None:
    jobs = (("chicago_burglary", "eis"), ("nyc_vehicle_theft", "eis"), ("simulated Pittsburgh", "mcmc"))
    print_table(row | {"GB": f"{memory:.2f}"} for row, memory in (in_new_process(timed_fit, *job) for job in jobs))
