"""A family over the rows of a design, as observed variables of a PyMC graph."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pytensor.gradient import disconnected_grad

from tractwise.data.design import Design
from tractwise.inference.latent import Role
from tractwise.inference.ranges import CountLaw
from tractwise.models.common.data_graph import DataGraph, by_name
from tractwise.models.common.prior_variables import titled
from tractwise.models.families.base import Family
from tractwise.models.families.zero_inflated import ZeroInflated


class Link(NamedTuple):
    mean: str  # its name in the graph
    inverse: Any
    function: Any


LINKS = {
    "identity": Link("mu", lambda eta: eta, lambda mu: mu),
    "log": Link("mu", pt.exp, pt.log),
    "logit": Link("p", pt.sigmoid, pm.math.logit),
}


class OwnOutcome(NamedTuple):
    """What one of our distributions of the outcome is. Its Op holds this as `outcome`, for the step methods."""

    family: Family
    inputs: tuple[str | Role, ...]  # "trials", "mean", and the roles of the parameters
    width: int | None = None  # of a suppressed range: each datum stands for itself and so many counts above it


def observe_rows(
    graph: DataGraph, family: Family, design: Design, eta: Any, theta: Mapping[Role, Any], dimensions: tuple[str, str]
) -> None:
    """Add "y" to the graph, and "y_suppressed" if there are such rows. Here eta holds any error e, but no exposure.

    `dimensions` are those of all the rows, and of the observed ones. The data of "y_suppressed" are the range's lower
    end, which stands for all of it. Its simulations are plain counts.
    """
    link, trials = LINKS[family.link], None
    if family.size_option == "trials":
        trials = by_name(graph.hold("trials", design.size.astype(np.int64), dimensions[:1]))
    elif family.size_option:
        eta += pt.log(graph.hold(family.size_option, design.size.astype(float), dimensions[:1]))

    def inputs(rows: Any, suffix: str, dims: Any) -> dict[str | Role, Any]:
        own_eta, own_trials = (x if x is None or rows.all() else x[np.flatnonzero(rows)] for x in (eta, trials))
        mean = graph.show(link.mean + suffix, link.inverse(own_eta), dims)
        given: dict[str | Role, Any] = {"trials": own_trials, "mean": mean}
        given |= {role: theta.get(role) for role in (Role.DISPERSION, Role.ZEROS)}
        return {key: value for key, value in given.items() if value is not None}

    y: np.ndarray = design.y[design.observed].astype(family.outcome_type)
    dims = dimensions[1:]
    seen, observed = inputs(design.observed, "", dims), graph.hold("outcome", y, dims, family.link == "identity")
    if isinstance(family, ZeroInflated):
        _observe_counts("y", OwnOutcome(family, tuple(seen)), seen, observed=observed, dims=dims)
    else:
        observe(family, "y", seen, observed=observed, dims=dims)
    if design.suppressed and design.censored.any():
        (_, low, high), hidden = design.suppressed, inputs(design.censored, "_suppressed", None)
        ends = np.full(design.censored.sum(), low)
        _observe_counts("y_suppressed", OwnOutcome(family, tuple(hidden), high - low), hidden, observed=ends)


def observe(family: Family, name: str, given: Mapping[str | Role, Any], **data: Any) -> None:
    """`Family.observe`, from the inputs that an `OwnOutcome` names."""
    variable = family.observe(pm, name, given["mean"], given.get("trials"), given.get(Role.DISPERSION), **data)
    if isinstance(variable.owner.op, CustomDistRV | CustomSymbolicDistRV):
        titled(variable, outcome=OwnOutcome(family, tuple(given)))


def _observe_counts(name: str, outcome: OwnOutcome, given: Mapping[str | Role, Any], **data: Any) -> None:
    family, above = outcome.family, np.arange((outcome.width or 0) + 1.0)
    inflated, link = isinstance(family, ZeroInflated), LINKS[family.link]
    counts = (family.counts if isinstance(family, ZeroInflated) else family).given_error(1.0)[0]

    def unpacked(values: tuple[Any, ...]) -> tuple[Any, ...]:
        own = dict(zip(outcome.inputs, values, strict=True))
        return own.get("trials"), own["mean"], own.get(Role.DISPERSION, 1.0), own.get(Role.ZEROS, 0.0)

    def logp(y: Any, *values: Any) -> Any:
        trials, mean, dispersion, share = unpacked(values)
        each, most = y[:, None] + above, np.inf if trials is None else trials[:, None]
        terms = counts.log_mass(pt, pt.minimum(each, most), most, link.function(mean)[:, None], dispersion)
        total = _log_sum(pt.switch(each <= most, terms, -np.inf))
        if not inflated:
            return total
        # The softplus of a difference keeps its gradient where one of the two chances underflows.
        counted = pt.log1p(-share) + total
        return pt.switch(pt.eq(y, 0), pt.log(share) + pt.softplus(counted - pt.log(share)), counted)

    def random(*values: Any, rng: Any = None, size: Any = None) -> Any:
        trials, mean, dispersion, share = unpacked(values)
        mean = np.broadcast_to(mean, size or np.shape(mean))
        drawn = (
            counts.draw(rng, mean, np.zeros(mean.shape), dispersion) if trials is None else rng.binomial(trials, mean)
        )
        return drawn * (rng.random(mean.shape) >= share)

    assert counts.law is not None
    title = "Suppressed" * (outcome.width is not None) + "ZeroInflated" * inflated + _title(counts.law)
    variable = pm.CustomDist(name, *given.values(), logp=logp, random=random, dtype="int64", class_name=title, **data)
    titled(variable, outcome=outcome)


def _title(law: CountLaw) -> str:
    return law.name.title().replace("_", "")


def _log_sum(terms: Any) -> Any:
    """Over the second axis. The shift is kept out of the gradient, to which it adds nothing but rounding."""
    top = disconnected_grad(terms.max(1))
    return top + pt.log(pt.exp(terms - top[:, None]).sum(1))
