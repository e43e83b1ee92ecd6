"""The API reference, as Markdown pages made from the docstrings.

A fit's classes are private, so its members are listed by the kind of fit, and each where it first appears.
"""

import inspect
import re
from collections.abc import Iterator
from operator import attrgetter
from typing import Any

from sphinx.pycode import ModuleAnalyzer

import tractwise as tw
from tractwise.analysis.cross_validation import CrossValidation
from tractwise.analysis.diagnosis import Diagnosis
from tractwise.data.incidents.counts import Counts
from tractwise.models.common.backtest import Backtest
from tractwise.models.common.fit import Fit
from tractwise.models.common.forecast import Forecast
from tractwise.models.gce.fit import GCEFit
from tractwise.models.panel.fits.base import PanelFit
from tractwise.models.panel.fits.effects_regression import EffectsRegression
from tractwise.models.panel.fits.exploration import Exploration
from tractwise.models.panel.fits.maximum import MaximumFit
from tractwise.models.panel.fits.posterior import PosteriorFit
from tractwise.models.regression.fits.base import RegressionFit
from tractwise.models.regression.fits.blocks import BlockFit
from tractwise.models.regression.fits.lag import LagFit
from tractwise.models.regression.fits.likelihood import LikelihoodFit
from tractwise.models.regression.fits.sampled import SampledFit
from tractwise.models.regression.fits.space_time import SpaceTimeFit

NAMES = {
    "Data": "example read_table count_incidents expected_counts weights.Contiguity weights.Distance diagnose",
    "Models": "Regression Panel GCE Prior",
    "Across fits": "compare cross_validate load predict",
    "For PyMC": "BYM2 ICAR Leroux CAR SAR EISLikelihood WhitenedStep SliceStep",
    "Errors": "InputError ConvergenceWarning",
}
# A page's headings, each with the name that its members are written under, and their class.
RESULTS = {
    "Fits": {
        "Every fit": ("fit", Fit),
        "A regression": ("fit", RegressionFit),
        "A regression by a sampler": ("fit", SampledFit),
        "A regression by a sampler, with periods": ("fit", SpaceTimeFit),
        "A regression by maximum likelihood": ("fit", LikelihoodFit),
        "A regression by blocks": ("fit", BlockFit),
        "A regression with a lagged outcome": ("fit", LagFit),
        "A panel": ("fit", PanelFit),
        "A panel by maximum likelihood": ("fit", MaximumFit),
        "A panel by a sampler": ("fit", PosteriorFit),
        "GCE": ("fit", GCEFit),
    },
    "Other results": {
        "From `tw.count_incidents`": ("counts", Counts),
        "From `tw.diagnose`": ("diagnosis", Diagnosis),
        "From `tw.cross_validate`": ("validation", CrossValidation),
        "From `forecast_distribution()`": ("forecast", Forecast),
        "From `backtest()`": ("backtest", Backtest),
        "From `explore()`": ("exploration", Exploration),
        "From `explain_effects()`": ("explanation", EffectsRegression),
    },
}


def pages() -> dict[str, str]:
    """Each page's text, by its title."""
    written = {title: [_public_name(name) for name in names.split()] for title, names in NAMES.items()}
    for title, kinds in RESULTS.items():
        written[title], listed = [], set[str]()
        for heading, (variable, kind) in kinds.items():
            written[title] += _result(heading, variable, kind, kinds, listed)
    return {title: "\n\n".join([f"# {title}", *parts, ""]) for title, parts in written.items()}


def _public_name(name: str) -> str:
    thing = attrgetter(name)(tw)
    if inspect.isfunction(thing):
        return _entry("function", f"tw.{name}{_arguments(thing)}", _markdown(thing.__doc__))
    members = [_member(member, thing, text) for member, text in _members(thing).items()]
    own = getattr(thing.__init__, "__module__", "").startswith("tractwise")
    body = "\n\n".join([_markdown(thing.__doc__), *members])
    return _entry("class", f"tw.{name}{_arguments(thing.__init__) if own else ''}", body, fence="::::")


def _result(heading: str, variable: str, kind: type, kinds: dict, listed: set[str]) -> Iterator[str]:
    """A member that a wider kind has too is repeated only if this kind describes it in its own words."""
    wider = {title: other for title, (_, other) in kinds.items() if other in kind.__mro__[1:]}
    known = {pair for other in wider.values() for pair in _members(other).items()}
    links = [f"[{title.lower()}](#{re.sub(r'[^a-z ]', '', title.lower()).replace(' ', '-')})" for title in wider]
    yield f"## {heading}"
    yield _markdown(kind.__doc__) if kind is not Fit else "Printing a fit gives its report."
    yield f"It also has the members of {' and '.join(links)}." if wider else ""
    for member, text in _members(kind).items():
        if (member, text) not in known:
            yield _member(f"{variable}.{member}", kind, text, repeated=f"{variable}.{member}" in listed)
            listed.add(f"{variable}.{member}")


def _members(kind: type) -> dict[str, str]:
    """Those that Tractwise describes, by a docstring or a `#:` comment. The nearest class's words stand."""
    found = {}
    for base in (base for base in reversed(kind.__mro__) if base.__module__.startswith("tractwise")):
        comments = ModuleAnalyzer.for_module(base.__module__).find_attr_docs()
        found |= {name: "\n".join(lines) for (owner, name), lines in comments.items() if owner == base.__qualname__}
        for name, member in vars(base).items():
            if hasattr(member, "__get__") and (text := getattr(member, "__func__", member).__doc__):
                found[name] = text
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def _member(name: str, kind: type, text: str, repeated: bool = False) -> str:
    thing = getattr(kind, name.rpartition(".")[2], None)
    body = ":no-index-entry:\n:no-index:\n\n" * repeated + _markdown(text)
    if inspect.isfunction(thing) or inspect.ismethod(thing):
        return _entry("method", name + _arguments(thing), body)
    return _entry("attribute", name, body)


def _entry(role: str, signature: str, body: str, fence: str = ":::") -> str:
    return f"{fence}{{py:{role}}} {signature}\n{body}\n{fence}"


def _arguments(function: Any) -> str:
    """`**unknown` only catches mistakes."""
    parameters = inspect.signature(function).parameters.values()
    kept = [each.replace(annotation=each.empty) for each in parameters if each.name not in ("self", "unknown")]
    return str(inspect.Signature(kept))


def _markdown(docstring: str | None) -> str:
    """A docstring is Markdown, but for its indented examples and its lines of `name : meaning`."""
    text, _, parameters = inspect.cleandoc(docstring or "").partition("Parameters\n----------\n")
    example = re.compile(r"(?<=\n\n)    .*(?:\n+    .*)*")
    text = example.sub(lambda found: f"```python\n{re.sub(r'(?m)^    ', '', found[0])}\n```", text)
    named = re.compile(r"^(\w[\w, ]*) : ", re.M)
    return text + named.sub(lambda found: f"\n`{found[1].replace(', ', '`, `')}`\n: ", parameters)
