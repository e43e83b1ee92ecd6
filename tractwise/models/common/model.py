"""What `tw.Regression`, `tw.Panel` and `tw.GCE` share."""

import inspect
import pickle
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from typing import Any, ClassVar, NamedTuple, TypedDict

import cloudpickle

from tractwise.errors import InputError, first_few, suggestion, warn_of
from tractwise.inference.interrupts import sparing
from tractwise.inference.sampling import Bar
from tractwise.models.common.added_terms import NUTS, additions, refuse_additions
from tractwise.models.common.fit import Fit

type Graph = Callable[[], Any]  # gives a model's PyMC graph, which only NUTS needs built


class RunOptions(TypedDict, total=False):
    """The keywords that `Regression.fit` and `Panel.fit` take alike, for editors and type checkers."""

    tune: int | None
    max_iterations: int | None
    ess: int | None
    seed: int | None
    progress: bool
    executor: Executor | None


class Model[Checked]:
    """A constructor checks the user's input and keeps it as `_spec`, from which all else is made."""

    _spec: Checked
    pymc: Any  # the graph, as a cached property
    _how_to_run_nuts: ClassVar[str] = NUTS

    def __getstate__(self) -> dict[str, Any]:
        """A graph holds functions that only cloudpickle can write. It goes whole, with the user's changes to it."""
        return {name: cloudpickle.dumps(value) if name == "pymc" else value for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: pickle.loads(value) if name == "pymc" else value for name, value in state.items()})

    def _refuse_additions(self, engine: str) -> None:
        """Of terms that the user has put in the graph. Asking does not build it."""
        if "pymc" in vars(self):
            refuse_additions(self.pymc, engine, self._how_to_run_nuts)

    def _fitted[F: Fit](self, run: Callable[[Bar], F], progress: bool) -> F:
        """The fit that `run` makes, once it has warned of its faults. Ctrl-C after sampling does not cost it."""
        with sparing():
            with Bar(progress) as bar:
                fit = run(bar)
            fit.model = self if fit._spec is self._spec else _model_of(type(self), fit._spec)
            fit._warn()
        return fit


def specification_of(model_or_fit: Model[Any] | Fit) -> Any:
    return model_or_fit._spec


def reopened[F: Fit](kind: type[Model[Any]], fit: F) -> F:
    """A fit that was read from a file, with a model of this kind."""
    fit.model = _model_of(kind, fit._spec)
    repr(fit.model)  # so that a part that is missing shows here, and not at its first use
    fit._faults()
    with suppress(IndexError):  # the user cut some areas out of the draws before saving them
        warn_of(fit._tail_notes())
    return fit


def model_like(model: Model[Any], spec: Any) -> Any:
    """For an update: a model of the same kind, on other rows."""
    if "pymc" in vars(model) and (added := additions(model.pymc)):
        raise InputError(
            f"An update cannot carry over the terms added to the graph: {first_few(added)}. Build the model again on "
            "all the rows, and add them to that."
        )
    return _model_of(type(model), spec)


def fitted_by[F: Fit](model: Model[Any], run: Callable[[Bar], F], progress: bool) -> F:
    return model._fitted(run, progress)


def _model_of(kind: type[Model[Any]], spec: Any) -> Model[Any]:
    model = object.__new__(kind)
    model._spec = spec
    return model


class Method(NamedTuple):
    """A row in a model's table of the ways to fit it."""

    run: Callable[..., Any]  # its keyword-only arguments are the method's own options
    fit_class: Any
    settings: tuple[str, ...] = ()  # the optional settings that it heeds
    samples: bool = True  # or else it finds a maximum
    reads_graph: bool = False  # and so knows the terms that a user has added

    @property
    def defaults(self) -> dict[str, Any]:
        """Of its own options."""
        return dict(self.run.__kwdefaults__ or {})

    @property
    def options(self) -> list[str]:
        return [*self.settings, *self.defaults]


def refuse_misplaced(given: Collection[str], allowed: list[str], asked: str, methods: Mapping[str, Method]) -> None:
    """Refuse an option that belongs to another of the `methods` than the one that was `asked` for."""
    for option in (option for option in given if option not in allowed):
        others = " or ".join(repr(other) for other, method in methods.items() if option in method.options)
        raise InputError(f"{asked} takes no {option}, which belongs to {others}. It takes {', '.join(allowed)}.")


def refuse_keywords(unknown: Collection[str], function: Callable[..., Any]) -> None:
    """Refuse whatever a function's last parameter, `**unknown`, has caught."""
    for name in unknown:
        known = list(inspect.signature(function).parameters)[:-1]
        raise InputError(f"Unknown option {name!r}.{suggestion(name, known)} The options are {', '.join(known)}.")
