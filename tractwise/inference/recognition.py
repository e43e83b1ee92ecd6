"""Ties a PyMC graph to the arrays that describe it, and notices when the graph has changed since."""

from typing import Any

from tractwise.errors import InputError, first_few
from tractwise.inference.latent import LatentModel

_POINT_TO_NUTS = "Sample it with NUTS: fit(method='nuts'), or pm.sample() with no step."


def remember(graph: Any, latent: LatentModel | None = None) -> None:
    """Only a regression has a `latent` model."""
    graph._tractwise = latent, _terms(graph)


def additions(graph: Any) -> list[str]:
    """The variables and potentials that the user has added to one of our graphs."""
    return [name for name in _terms(graph) if name not in graph._tractwise[1]]


def recognise(graph: Any) -> LatentModel:
    if getattr(graph, "_tractwise", [None])[0] is None:
        raise InputError(f"This sampler knows only the graph `model.pymc` of a tw.Regression. {_POINT_TO_NUTS}")
    if added := additions(graph):
        raise InputError(
            f"This method does not know the terms added to the graph: {first_few(added)}. {_POINT_TO_NUTS}"
        )
    return graph._tractwise[0]


def _terms(graph: Any) -> list[str]:
    return [term.name for term in (*graph.basic_RVs, *graph.potentials)]
