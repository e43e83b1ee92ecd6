"""The public interface as text. After a deliberate addition: python tests/public.py > tests/public.txt"""

import argparse
import inspect
import textwrap
import warnings
from pathlib import Path

import tractwise as tw
from tractwise.analysis.cross_validation import CrossValidation
from tractwise.analysis.diagnosis import Diagnosis
from tractwise.cli.parser import build_parser
from tractwise.models.common.backtest import Backtest
from tractwise.models.common.forecast import Forecast
from tractwise.models.panel.fits.effects_regression import EffectsRegression
from tractwise.models.panel.fits.exploration import Exploration

# By the fixtures that they are read from. A member is listed under the first heading whose fits all have it.
FITS = {
    "Every fit": ("regression", "likelihood", "blocks", "panel", "panel-posterior", "gce", "space-time"),
    "A regression's fit": ("regression", "likelihood", "blocks", "space-time"),
    "A regression's fit by a sampler": ("regression", "space-time"),
    "A regression's fit by a sampler, with time=": ("space-time",),
    "A regression's fit by maximum likelihood": ("likelihood",),
    "A regression's fit by blocks": ("blocks",),
    "A panel's fit": ("panel", "panel-posterior"),
    "A panel's fit by maximum likelihood": ("panel",),
    "A panel's fit by a sampler": ("panel-posterior",),
    "A GCE fit": ("gce",),
}
RESULTS = {
    "tw.diagnose()": Diagnosis,
    "tw.cross_validate()": CrossValidation,
    "explore()": Exploration,
    "explain_effects()": EffectsRegression,
    "forecast_distribution()": Forecast,
    "backtest()": Backtest,
}


def called(name, function):
    """With the arguments' names, order and defaults. `**unknown` only catches mistakes."""
    parameters = inspect.signature(function).parameters.values()
    kept = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "unknown")]
    return f"{name}{inspect.Signature(kept)}"


def members(thing):
    """Of a class or an object, without those that it inherits from other libraries."""
    kind = thing if inspect.isclass(thing) else type(thing)
    names = {name for base in kind.__mro__ if base.__module__.startswith("tractwise") for name in vars(base)}
    names |= {*vars(thing), *getattr(kind, "__dataclass_fields__", ())}
    found = {name: getattr(kind, name, None) for name in names if not name.startswith("_")}
    return {
        called(name, own) if inspect.isfunction(own) or inspect.ismethod(own) else name for name, own in found.items()
    }


def names():
    for module, prefix in ((tw, "tw"), (tw.weights, "tw.weights")):
        for name in sorted(module.__all__):
            thing, name = getattr(module, name), f"{prefix}.{name}"
            if inspect.isfunction(thing):
                yield called(name, thing), ()
            elif inspect.ismodule(thing):
                yield name, ()
            elif issubclass(thing, Exception):
                yield f"{name}, a {thing.__base__.__name__}", ()
            else:
                own = thing.__init__.__module__.startswith("tractwise") if inspect.isfunction(thing.__init__) else False
                yield called(name, thing.__init__) if own else name, members(thing)


def fits():
    folder = Path(__file__).parent / "fixtures"
    with warnings.catch_warnings(action="ignore"):
        unlisted = {name: members(tw.load(folder / f"{name}-format-1.nc")) for name in FITS["Every fit"]}
    for heading, kinds in FITS.items():
        shared = set.intersection(*(unlisted[kind] for kind in kinds))
        unlisted |= {kind: unlisted[kind] - shared for kind in kinds}
        yield heading, shared
    for source, kind in RESULTS.items():
        yield f"The result of {source}", members(kind)


def commands(parser):
    flags = [flag for action in parser._actions for flag in action.option_strings if flag not in ("-h", "--help")]
    below = [action for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    places = [action.dest.upper() for action in parser._actions if not action.option_strings and action not in below]
    yield " ".join([parser.prog, *places]), [" ".join(sorted(flags))]
    for command in (command for action in below for command in action.choices.values()):
        yield from commands(command)


def listing():
    def lines(text, indent):
        options = {"initial_indent": indent, "subsequent_indent": f"{indent}  ", "break_on_hyphens": False}
        return textwrap.fill(text, 120, **options)

    groups = (*names(), *fits(), *commands(build_parser()))
    return "\n\n".join(
        "\n".join([lines(head, ""), *(lines(own, "    ") for own in sorted(rest))]) for head, rest in groups
    )


if __name__ == "__main__":
    print(listing())
