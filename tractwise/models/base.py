"""What `tw.Regression`, `tw.Panel` and `tw.GCE` share."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, NamedTuple, Self

from tractwise.errors import InputError, first_few, suggestion
from tractwise.inference import recognition


class Model[Checked]:
    """A constructor checks the user's input and keeps it as `_spec`, from which all else is made."""

    _spec: Checked
    pymc: Any  # the graph, as a cached property
    _how_to_run_nuts: ClassVar[str] = "fit(method='nuts'), or pm.sample() with no step"

    @classmethod
    def _from_specification(cls, spec: Checked) -> Self:
        model = object.__new__(cls)
        model._spec = spec
        return model

    def _additions(self) -> list[str]:
        """The terms that the user has put in the graph. Asking does not build it."""
        return recognition.additions(self.pymc) if "pymc" in vars(self) else []

    def _refuse_additions(self, engine: str) -> None:
        if added := self._additions():
            raise InputError(
                f"{engine} does not know the terms added to the graph: {first_few(added)}. "
                f"Sample it with NUTS: {self._how_to_run_nuts}."
            )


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
