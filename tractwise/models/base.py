"""What `tw.Regression`, `tw.Panel` and `tw.GCE` share."""

import inspect
from collections.abc import Callable, Collection
from typing import Any, Self

from tractwise.errors import InputError, suggestion
from tractwise.inference import recognition


class Model[Checked]:
    """A constructor checks the user's input and keeps it as `_spec`, from which all else is made."""

    _spec: Checked
    pymc: Any  # the graph, as a cached property

    @classmethod
    def _from_specification(cls, spec: Checked) -> Self:
        model = object.__new__(cls)
        model._spec = spec
        return model

    def _additions(self) -> list[str]:
        """The terms that the user has put in the graph. Asking does not build it."""
        return recognition.additions(self.pymc) if "pymc" in vars(self) else []


def refuse_keywords(unknown: Collection[str], function: Callable[..., Any]) -> None:
    """Refuse whatever a function's last parameter, `**unknown`, has caught."""
    for name in unknown:
        known = list(inspect.signature(function).parameters)[:-1]
        raise InputError(f"Unknown option {name!r}.{suggestion(name, known)} The options are {', '.join(known)}.")
