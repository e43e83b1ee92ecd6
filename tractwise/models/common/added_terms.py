"""Ties a PyMC graph to the arrays that describe it, and notices when the graph has changed since."""

from typing import Any

from tractwise.errors import InputError, first_few

NUTS = "fit(method='nuts'), or pm.sample() with no step"


def remember(graph: Any, regression: Any = None) -> None:
    """With the specification of a regression, if it is one that the step methods can sample."""
    graph._tractwise = regression, _terms(graph)


def additions(graph: Any) -> list[str]:
    """The variables and potentials that the user has added to one of our graphs."""
    return [name for name in _terms(graph) if name not in graph._tractwise[1]]


def refuse_additions(graph: Any, engine: str, how_to_run_nuts: str = NUTS) -> None:
    if added := additions(graph):
        raise InputError(
            f"{engine} does not know the terms added to the graph: {first_few(added)}. "
            f"Sample it with NUTS: {how_to_run_nuts}."
        )


def recognise(graph: Any) -> Any:
    if getattr(graph, "_tractwise", [None])[0] is None:
        raise InputError(
            f"This sampler knows only the graph `model.pymc` of a tw.Regression. Sample it with NUTS: {NUTS}."
        )
    refuse_additions(graph, "This method")
    return graph._tractwise[0]


def _terms(graph: Any) -> list[str]:
    return [term.name for term in (*graph.basic_RVs, *graph.potentials)]
