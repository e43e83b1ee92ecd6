"""Models and fits as editors, type checkers, `pickle` and `copy` see them."""

import copy
import inspect
import pickle
import typing

import maps
import numpy as np
import pandas as pd
import panels
import pymc as pm
import pytest

import tractwise as tw

COPIES = {"pickle": lambda thing: pickle.loads(pickle.dumps(thing)), "deepcopy": copy.deepcopy}
MODELS = {
    "regression": lambda: maps.model(maps.simulate(), "poisson", "bym2"),
    "lag": lambda: maps.model(maps.simulate(), "normal", "lag"),
    "panel": lambda: panels.model(panels.simulate(periods=6)),
    "gce": lambda: tw.GCE("count ~ poverty", maps.simulate(), ids="area"),
}


def log_density(graph):
    point = {name: np.full(value.shape, 0.1) for name, value in graph.initial_point().items()}
    return graph.compile_logp(mode="FAST_COMPILE")(point)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)
def test_a_copy_keeps_the_graph_and_what_was_added_to_it(kind, copied):
    model = MODELS[kind]()
    with model.pymc:
        pm.Potential("penalty", -(model.pymc["beta"] ** 2).sum())
    other = copied(model)
    assert repr(other) == repr(model) and other.pymc is not model.pymc
    assert list(other.pymc.named_vars) == list(model.pymc.named_vars)
    with pytest.raises(tw.InputError, match="terms added to the graph: penalty"):
        other.fit()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
@pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)
def test_a_copied_fit_has_the_same_graph_and_fits_again(copied):
    model = MODELS["regression"]()
    density, fit = log_density(model.pymc), maps.quiet_fit(model, draws=100, max_iterations=100, seed=1)
    other = copied(fit)
    assert log_density(other.model.pymc) == density
    pd.testing.assert_frame_equal(other.coefficients, fit.coefficients)
    again = maps.quiet_fit(other.model, draws=100, max_iterations=100, seed=1)
    pd.testing.assert_frame_equal(again.coefficients, fit.coefficients)


@pytest.mark.parametrize("kind", [tw.Regression, tw.Panel])
def test_the_overloads_have_every_keyword_and_method(kind):
    real = inspect.signature(kind.fit).parameters.values()
    keywords = {own.name: own.annotation for own in real if own.kind is own.KEYWORD_ONLY}
    hints = [typing.get_type_hints(overload) for overload in typing.get_overloads(kind.fit)]
    assert all(typing.get_args(own["options"])[0].__annotations__ == keywords for own in hints)
    promised = {method: own["return"] for own in hints for method in typing.get_args(own["method"])}
    assert promised == {name: method.fit_class for name, method in inspect.getmodule(kind).METHODS.items()}
