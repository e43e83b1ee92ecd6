"""One-step forecasts of the last 12 periods of four real panels, against exponential smoothing."""

import warnings

from benchmarks.panels import SMALL, real_model
from benchmarks.tools import print_table


def row(name: str) -> dict[str, str]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        backtest = real_model(name).backtest(12, seed=1, progress=False)
    scores = backtest.scores
    return {
        "Panel": name,
        "MSFE: model, 0.7, 0.8": ", ".join(f"{value:.4g}" for value in scores["msfe"]),
        "MAFE: model, 0.7, 0.8": ", ".join(f"{value:.4g}" for value in scores["mafe"]),
        "95% coverage": f"{scores.loc['model', 'coverage']:.1%}",
        "PIT mean, sd": f"{backtest.pit['mean']:.2f}, {backtest.pit['sd']:.2f}",
        "Warnings": " ".join(str(warning.message) for warning in caught),
    }


def main() -> None:
    print_table(map(row, SMALL))
