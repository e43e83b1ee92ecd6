"""Tractwise: regression on counts by area.

The names in `__all__` are the public interface; the modules behind them are private. Each is imported
on first use, so that the command line answers at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tractwise.linalg.caches import ensure_caches

if TYPE_CHECKING:
    from tractwise import weights
    from tractwise.data.tables import read_table
    from tractwise.errors import ConvergenceWarning, InputError
    from tractwise.inference.step import SliceStep, WhitenedStep
    from tractwise.models.comparison import compare
    from tractwise.models.cross_validation import cross_validate
    from tractwise.models.diagnosis import diagnose
    from tractwise.models.distributions import CAR, SAR
    from tractwise.models.gce.model import GCE
    from tractwise.models.loading import load
    from tractwise.models.panel.likelihood import EISLikelihood
    from tractwise.models.panel.model import Panel
    from tractwise.models.priors import Prior
    from tractwise.models.regression.model import Regression
    from tractwise.models.tabled import predict

__version__ = "0.1.0"
__all__ = [
    "CAR",
    "GCE",
    "SAR",
    "ConvergenceWarning",
    "EISLikelihood",
    "InputError",
    "Panel",
    "Prior",
    "Regression",
    "SliceStep",
    "WhitenedStep",
    "compare",
    "cross_validate",
    "diagnose",
    "load",
    "predict",
    "read_table",
    "weights",
]

_HOMES = {
    "CAR": "models.distributions",
    "GCE": "models.gce.model",
    "SAR": "models.distributions",
    "ConvergenceWarning": "errors",
    "InputError": "errors",
    "EISLikelihood": "models.panel.likelihood",
    "Panel": "models.panel.model",
    "Prior": "models.priors",
    "Regression": "models.regression.model",
    "SliceStep": "inference.step",
    "WhitenedStep": "inference.step",
    "compare": "models.comparison",
    "cross_validate": "models.cross_validation",
    "diagnose": "models.diagnosis",
    "load": "models.loading",
    "predict": "models.tabled",
    "read_table": "data.tables",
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
