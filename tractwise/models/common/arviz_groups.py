"""The groups that ArviZ reads beside the posterior, for any fit by a sampler."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tractwise.arrays import Floats
from tractwise.data.limits import check_draws
from tractwise.errors import InputError, check_whole, first_few, warn_of
from tractwise.inference.sampling import checked_seed
from tractwise.models.common.fit import Fit
from tractwise.models.common.guarded_tree import METHOD, guarded
from tractwise.models.common.lazy_array import Deferred
from tractwise.storage.saved_file import Record

_METHODS = {
    "log_likelihood": "each outcome's own effects are integrated out, as leave-one-out needs",
    "posterior_predictive": "each outcome's own effects are drawn afresh, to match the log likelihood in LOO-PIT",
    "log_prior": "only the coefficients and parameters count, so that power-scaling leaves the effects' laws alone",
}


class Scored(NamedTuple):
    """The outcomes that leave-one-out scores. The functions give a row for each draw of the posterior."""

    y: xr.DataArray
    log_likelihood: Callable[[], Floats] | None  # None if an outcome cannot be left out
    replicates: Callable[[int], Floats] | None  # from a seed; None if the draws no longer allow it
    is_integrated: bool = True  # and so unlike the graph's own likelihood


class ArvizGroups(Fit):
    idata: xr.DataTree  #: The draws, as ArviZ and PyMC take them.
    _seed: int
    _way_to_pymc = "Use pm.compute_log_likelihood and az.loo, or PyMC's own predictive sampling."

    def extend_idata(self, *, prior_draws: int = 1000, seed: int | None = None) -> xr.DataTree:
        """Add the groups that ArviZ's predictive plots, LOO-PIT and prior sensitivity need to `idata`, and return it.

        They are `posterior_predictive`, `prior`, `prior_predictive` and `log_prior`, and they are saved with the fit.
        Any that are there already are replaced, and so is `log_likelihood`.

        Parameters
        ----------
        prior_draws : how many draws `prior` and `prior_predictive` have.
        seed : the default is the fit's.
        """
        check_whole("prior_draws", prior_draws, 1)
        check_plain(self, "extend_idata()")
        seed, posterior = self._seed if seed is None else checked_seed(seed), self.idata["posterior"]
        if not self._is_whole:
            raise InputError("The posterior has lost some of its variables or areas. Fit or load it again.")
        scored, sizes = self._scored(), posterior.sizes
        most = sizes["chain"] * sizes["draw"] + 2 * prior_draws
        check_draws(1, most, scored.y.size, "Thin the fit first: fit.idata = fit.idata.isel(draw=slice(0, None, 10)).")
        with np.errstate(over="ignore"):
            variables, outcomes = self._from_priors(int(prior_draws), np.random.default_rng([seed, 8]))
        groups = {
            "prior": _prior(posterior, variables),
            "prior_predictive": _outcomes(scored.y, outcomes, {"chain": [0], "draw": np.arange(prior_draws)}),
            "log_prior": _log_prior(posterior, self._log_priors()),
        }
        if scored.replicates:
            groups["posterior_predictive"] = _outcomes(scored.y, scored.replicates(seed), _samples(posterior))
        warn_of(self._group_notes())
        groups |= _data(self.idata, scored.y)
        self._put(groups | _likelihood(posterior, scored), scored)
        return self.idata

    @property
    @abstractmethod
    def _added_terms(self) -> list[str]:
        """That the user put in the graph."""

    @property
    @abstractmethod
    def _is_whole(self) -> bool:
        """Whether the posterior still has all that the groups are made from. The user may have cut it."""

    @abstractmethod
    def _scored(self) -> Scored: ...

    @abstractmethod
    def _from_priors(self, count: int, rng: np.random.Generator) -> tuple[dict[str, Floats], Floats]:
        """With a row for each draw: the posterior's variables, and the scored outcomes that follow from them."""

    @abstractmethod
    def _log_priors(self) -> dict[str, Floats]:
        """Of the coefficients and parameters, shaped as their draws are."""

    def _group_notes(self) -> list[str]:
        return []

    def _keep(self, idata: xr.DataTree) -> None:
        """With the group that ArviZ's LOO reads, unless the user has made one. It is computed when first read."""
        self.idata = guarded(idata)
        if self._is_whole and not self._added_terms and "log_likelihood" not in idata.children:
            self._put(_likelihood(idata["posterior"], scored := self._scored()), scored)

    def _put(self, groups: Mapping[str, xr.Dataset], scored: Scored) -> None:
        for name, group in groups.items():
            if name in self.idata.children:
                del self.idata[name]
            is_unlike = scored.is_integrated and name in _METHODS
            self.idata[name] = group.assign_attrs({METHOD: _METHODS[name]} if is_unlike else {})

    def _record(self) -> Record:
        """Without the log likelihood, which follows from the draws. One that the user has made or changed is kept."""
        variables = self.idata["log_likelihood"].data_vars if "log_likelihood" in self.idata.children else {}
        sources = [values.data for values in variables.values()]
        is_ours = len(sources) == 1 and isinstance(sources[0], Deferred)
        return replace(super()._record(), idata=self.idata.drop_nodes("log_likelihood") if is_ours else self.idata)


def check_plain(fit: ArvizGroups, measure: str) -> None:
    if fit._added_terms:
        raise InputError(
            f"{measure} does not know the terms added to the graph: {first_few(fit._added_terms)}. {fit._way_to_pymc}"
        )


def has_variables(idata: xr.DataTree, dimensions: Mapping[str, list[str]], labels: Mapping[str, Any]) -> bool:
    """Whether the posterior has these variables, with all the labels of their own dimensions."""
    posterior = idata.children.get("posterior", xr.DataTree())
    return all(
        name in posterior
        and posterior[name].dims == ("chain", "draw", *own)
        and all(posterior[axis].to_numpy().tolist() == labels[axis] for axis in own)
        for name, own in dimensions.items()
    )


def _samples(posterior: Any) -> dict[str, Any]:
    return {axis: posterior[axis].to_numpy() for axis in ("chain", "draw")}


def _data(idata: xr.DataTree, y: xr.DataArray) -> dict[str, xr.Dataset]:
    """ArviZ wants replicates of all that is observed. An outcome that is not scored moves among the constants."""
    observed, constant = (
        idata.children.get(name, xr.DataTree()).to_dataset() for name in ("observed_data", "constant_data")
    )
    given = {name: values for name, values in observed.items() if name != "y"}
    return {"observed_data": y.to_dataset(name="y")} | ({"constant_data": constant.assign(given)} if given else {})


def _likelihood(posterior: Any, scored: Scored) -> dict[str, xr.Dataset]:
    if scored.log_likelihood is None:
        return {}
    values = Deferred(scored.log_likelihood, (posterior.sizes["chain"], posterior.sizes["draw"], *scored.y.shape))
    variable = xr.Variable(("chain", "draw", *scored.y.dims), values)
    return {"log_likelihood": xr.Dataset({"y": variable}, _samples(posterior) | dict(scored.y.coords))}


def _outcomes(y: xr.DataArray, rows: Floats, samples: dict[str, Any]) -> xr.Dataset:
    values = rows.reshape(*map(len, samples.values()), *y.shape).astype(y.dtype, copy=False)
    return xr.Dataset({"y": ((*samples, *y.dims), values)}, samples | dict(y.coords))


def _prior(posterior: Any, variables: dict[str, Floats]) -> xr.Dataset:
    """One chain, of the variables that the posterior has."""
    known = {name: own for name, own in variables.items() if name in posterior.data_vars}
    group = xr.Dataset(
        {name: (posterior[name].dims, own.reshape(1, -1, *posterior[name].shape[2:])) for name, own in known.items()}
    )
    labels = {axis: posterior[axis] for axis in group.dims if axis in posterior.coords}
    return group.assign_coords(labels | {"chain": [0], "draw": np.arange(group.sizes["draw"])})


def _log_prior(posterior: Any, densities: dict[str, Floats]) -> xr.Dataset:
    return xr.Dataset({name: (posterior[name].dims, own) for name, own in densities.items()}).assign_coords(
        _samples(posterior) | {"term": posterior["term"]}
    )
