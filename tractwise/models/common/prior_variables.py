"""Priors as PyMC variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from tractwise.arrays import Floats
from tractwise.inference.densities import Density
from tractwise.models.common.priors import Prior, density


class _GammaPrecision:
    """An sd whose 1 / sd^2 is Gamma(alpha, beta), called as PyMC's own distributions are."""

    def __new__(cls, name: str, alpha: float, beta: float) -> Any:
        log = pm.distributions.transforms.log
        return titled(pm.CustomDist(name, alpha, beta, **cls._parts(), default_transform=log))

    @classmethod
    def dist(cls, alpha: Any, beta: Any, **options: Any) -> Any:
        return pm.CustomDist.dist(alpha, beta, **cls._parts(), **options)

    @staticmethod
    def _parts() -> dict[str, Any]:
        def logp(value: Any, alpha: Any, beta: Any) -> Any:
            inside = pm.logp(pm.Gamma.dist(alpha, beta), value**-2) + pt.log(2 * value**-3)
            return pt.switch(value > 0, inside, -np.inf)

        return {
            "dist": lambda alpha, beta, size: pm.Gamma.dist(alpha, beta, size=size) ** -0.5,
            "logp": logp,
            "support_point": lambda rv, size, alpha, beta: pt.full_like(rv, pt.sqrt(beta / alpha)),
            "class_name": "GammaPrecision",
        }


def titled(variable: Any, **facts: Any) -> Any:
    """A `pm.CustomDist` that drawings of the graph call by its `class_name`. Its Op keeps the facts, in copies too."""
    op = variable.owner.op
    for name, fact in (facts | {"name": type(op).__name__}).items():
        setattr(type(op), name, fact)
    op.name = type(op).__name__
    return variable


def _distribution(name: str) -> Any:
    return _GammaPrecision if name == "GammaPrecision" else getattr(pm, name)


def distribution(prior: Prior) -> Any:
    return _distribution(prior.name).dist(**prior.parameters)


def variable(name: str, prior: Prior) -> Any:
    return _distribution(prior.name)(name, **prior.parameters)


def coefficients(priors: Sequence[Prior], mixing: Floats, X: Floats, scale: float, name: str = "beta") -> Any:
    """beta = mixing @ b in the covariates' own units, where each b has one of the priors."""
    groups: dict[tuple[str, ...], list[int]] = {}
    for j, prior in enumerate(priors):
        groups.setdefault((prior.name, *prior.parameters), []).append(j)
    order = np.argsort(np.concatenate(list(groups.values())))
    unmixing = np.linalg.inv(mixing)

    def parts(batch: tuple[Any, ...] = ()) -> list[Any]:
        return [
            _distribution(name).dist(
                **{key: np.array([priors[j].parameters[key] for j in members]) for key in keys},
                size=(*batch, len(members)),
            )
            for (name, *keys), members in groups.items()
        ]

    def draw(_: Any, __: Any, size: Any) -> Any:
        batch = () if pm.distributions.shape_utils.rv_size_is_none(size) else tuple(size)
        return pt.concatenate(parts(batch), axis=-1)[..., order] @ mixing.T

    def logp(value: Any, *_: Any) -> Any:
        b = value @ unmixing.T  # the determinant of the mixing is one
        return sum(
            pm.logp(part, b[..., members]).sum(-1) for part, members in zip(parts(), groups.values(), strict=True)
        )

    densities = [density(prior) for prior in priors]
    transform = Standardise(densities, mixing, scale / np.sqrt(np.mean((X @ mixing) ** 2, 0)))
    beta = pm.CustomDist(
        name,
        *np.array([(own.centre, own.scale) for own in densities]).T,  # for the printout alone
        dist=draw,
        logp=logp,
        support_point=lambda rv, *_: pt.full_like(rv, transform.origin),
        signature="(k),(k)->(k)",
        class_name="Or".join(dict.fromkeys(prior.name for prior in priors)),
        default_transform=transform,
        dims="term",
    )
    return titled(beta, coefficients=(densities, mixing))


class Standardise(Transform):
    """Lets a sampler see coefficients that are unbounded and near unit scale, whatever their units."""

    name = "scaled"
    ndim_supp = 1

    def __init__(self, priors: Sequence[Density], mixing: Floats, units: Floats) -> None:
        lower, upper, centre, scale = np.array([prior[:4] for prior in priors]).T
        bounds = np.isfinite(lower).astype(int) + np.isfinite(upper)
        self._one, self._two = np.flatnonzero(bounds == 1), np.flatnonzero(bounds == 2)
        self._anchor = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, centre))
        direction = np.where(np.isfinite(upper), -1, 1)
        self._unit = np.where(bounds == 2, upper - lower, direction * np.minimum(units, scale))
        self._mixing = mixing
        self.origin = mixing @ (self._anchor + self._unit * np.array([0, 1, 0.5])[bounds])

    def _bounded(self, value: Any, one: Any, two: Any) -> Any:
        for index, function in ((self._one, one), (self._two, two)):
            if len(index):
                value = value[..., index].set(function(value[..., index]))
        return value

    def backward(self, value: Any, *_: Any) -> Any:
        return (self._anchor + self._unit * self._bounded(value, pt.exp, pt.sigmoid)) @ self._mixing.T

    def forward(self, value: Any, *_: Any) -> Any:
        return self._bounded((value @ np.linalg.inv(self._mixing).T - self._anchor) / self._unit, pt.log, pm.math.logit)

    def log_jac_det(self, value: Any, *_: Any) -> Any:
        inside = value[..., self._two]
        bends = value[..., self._one].sum(-1) - (pt.softplus(inside) + pt.softplus(-inside)).sum(-1)
        return np.log(np.abs(self._unit)).sum() + bends
