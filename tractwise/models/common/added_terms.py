"""Notices when the user has changed one of our PyMC graphs: added terms to it, or given it other data."""

from typing import Any

import numpy as np

from tractwise.errors import InputError, first_few

NUTS = "fit(method='nuts'), or pm.sample() with no step"


def remember(graph: Any) -> None:
    graph._tractwise = terms_of(graph)


def additions(graph: Any) -> list[str]:
    """The variables and potentials that the user has added to one of our graphs."""
    return [name for name in terms_of(graph) if name not in graph._tractwise]


def refuse_additions(graph: Any, engine: str, how_to_run_nuts: str = NUTS) -> None:
    refuse_changed_data(graph)
    if added := additions(graph):
        raise InputError(
            f"{engine} does not know the terms added to the graph: {first_few(added)}. "
            f"Sample it with NUTS: {how_to_run_nuts}."
        )


def refuse_changed_data(graph: Any) -> None:
    """A fit's tables and plots are made from the model's own data, so its draws must be too."""
    built = getattr(graph, "_own_data", {})
    if changed := [name for name in built if not np.array_equal(built[name], graph[name].get_value(borrow=True))]:
        raise InputError(
            f"pm.set_data has changed {first_few(changed)} in model.pymc, and a fit describes the model's own data. "
            "Sample the changed graph with pm.sample(), or build a model on the new data. To go back to the model's "
            "own, set them again, or use `del model.pymc`."
        )


def terms_of(graph: Any) -> list[str]:
    return [term.name for term in (*graph.basic_RVs, *graph.potentials)]
