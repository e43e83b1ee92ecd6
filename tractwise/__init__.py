"""Tractwise: regression on counts by area.

The names in `__all__` are the public interface; the modules behind them are private. Each is imported
on first use, so that the command line answers at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tractwise.linalg.caches import ensure_caches

if TYPE_CHECKING:
    from tractwise import weights
    from tractwise.analysis.comparison import compare
    from tractwise.analysis.counting import count_incidents
    from tractwise.analysis.cross_validation import cross_validate
    from tractwise.analysis.diagnosis import diagnose
    from tractwise.analysis.loading import load
    from tractwise.data.examples.catalogue import example
    from tractwise.data.files.tables import read_table
    from tractwise.data.standardisation.expected import expected_counts
    from tractwise.errors import ConvergenceWarning, InputError
    from tractwise.models.common.priors import Prior
    from tractwise.models.effects.distributions import BYM2, CAR, ICAR, SAR, Leroux
    from tractwise.models.gce.model import GCE
    from tractwise.models.panel.likelihood_op import EISLikelihood
    from tractwise.models.panel.model import Panel
    from tractwise.models.regression.coefficient_tables import predict
    from tractwise.models.regression.model import Regression
    from tractwise.models.regression.pymc_steps import SliceStep, WhitenedStep

__version__ = "0.1.0"
__all__ = [
    "BYM2",
    "CAR",
    "GCE",
    "ICAR",
    "SAR",
    "ConvergenceWarning",
    "EISLikelihood",
    "InputError",
    "Leroux",
    "Panel",
    "Prior",
    "Regression",
    "SliceStep",
    "WhitenedStep",
    "compare",
    "count_incidents",
    "cross_validate",
    "diagnose",
    "example",
    "expected_counts",
    "load",
    "predict",
    "read_table",
    "weights",
]

_HOMES = {
    **dict.fromkeys(["BYM2", "CAR", "ICAR", "Leroux", "SAR"], "models.effects.distributions"),
    "GCE": "models.gce.model",
    "ConvergenceWarning": "errors",
    "InputError": "errors",
    "EISLikelihood": "models.panel.likelihood_op",
    "Panel": "models.panel.model",
    "Prior": "models.common.priors",
    "Regression": "models.regression.model",
    "SliceStep": "models.regression.pymc_steps",
    "WhitenedStep": "models.regression.pymc_steps",
    "compare": "analysis.comparison",
    "count_incidents": "analysis.counting",
    "cross_validate": "analysis.cross_validation",
    "diagnose": "analysis.diagnosis",
    "example": "data.examples.catalogue",
    "expected_counts": "data.standardisation.expected",
    "load": "analysis.loading",
    "predict": "models.regression.coefficient_tables",
    "read_table": "data.files.tables",
}


def __getattr__(name: str) -> Any:
    if name == "weights":
        return import_module("tractwise.weights")
    if name not in _HOMES:
        raise AttributeError(f"module 'tractwise' has no attribute {name!r}")
    return getattr(import_module(f"tractwise.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


ensure_caches()
