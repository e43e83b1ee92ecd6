"""`tw.GCE`: Bhati's generalised cross entropy, for rare events."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from tractwise.data.design import check_identified
from tractwise.data.ids import area_ids
from tractwise.errors import InputError, check_option
from tractwise.models.common.cautions import dominant_outcome
from tractwise.models.common.model import Model, refuse_keywords, reopened
from tractwise.models.gce.comparison import compare_structures
from tractwise.models.gce.distances import read_distances
from tractwise.models.gce.fit import GCEFit, solve
from tractwise.models.gce.inputs import read_counts
from tractwise.models.gce.report import describe_model
from tractwise.models.gce.specification import Specification
from tractwise.models.gce.structures import STRUCTURES, check_needs
from tractwise.models.gce.supports import Supports
from tractwise.storage.saved_file import Record
from tractwise.weights.distance import Distance

if TYPE_CHECKING:
    import pymc


class GCE(Model[Specification]):
    """A regression of rare counts, or of a 0/1 outcome, that assumes no distribution (Bhati 2004).

        model = tw.GCE("deaths ~ nonwhite_pct + np.log(births)", tw.example("north_carolina"),
                       ids="county", errors="contiguity", weights="queen")
        print(model.fit())

    Parameters
    ----------
    formula : such as "count ~ poverty + np.log(population)".
    data : one row for each area. An area whose outcome is blank is predicted.
    errors : "none", "noisy", "heteroskedastic", "contiguity", "local_distance" or "global_distance".
    weights : "queen", "rook", a libpysal Graph or W, an edge table or its path, a sparse matrix, or a
        `tw.weights.Distance` with a cutoff.
    distance : a `tw.weights.Distance`, or your own distances D, whose weights are exp(-D): a square
        DataFrame labelled by id, its path, or a NumPy array in the data's row order.
    ids : the column that joins the data to the weights. The default is the index.
    trials : T, as a number or a column. The default is 1 for a 0/1 outcome, else 3 times the largest count.
    signal_support, error_support : the values that one trial's signal and error can take.
    signal_prior, error_prior : a probability for each of those values; equal by default. `signal_prior`
        may instead name a column for each value.
    area_prior : a column of relative prior weights for the areas' errors; equal by default.
    missing : what a missing covariate does: "raise", "drop" or "indicator".
    names : the column of the areas' names, for reports and maps.
    """

    _how_to_run_nuts = "pm.sample(model=model.pymc)"

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        errors: str = "heteroskedastic",
        weights: Any = None,
        distance: Any = None,
        ids: str | None = None,
        trials: int | str | None = None,
        signal_support: Sequence[float] = (0, 1),
        signal_prior: Sequence[float] | Sequence[str] | None = None,
        error_support: Sequence[float] = (-1, 1),
        error_prior: Sequence[float] | None = None,
        area_prior: str | None = None,
        missing: str = "raise",
        names: str | None = None,
        **unknown: Any,
    ) -> None:
        if "exposure" in unknown:
            raise InputError("GCE takes no exposure. Put its log in the formula, as in np.log(population).")
        refuse_keywords(unknown, GCE)
        check_option("errors", errors, STRUCTURES)
        check_needs(errors, {"weights": weights, "distance": distance})
        if area_prior is not None and not STRUCTURES[errors].pooled:
            raise InputError(f"errors={errors!r} fixes the areas' weights, so it takes no area_prior.")
        supports = Supports.checked(signal_support, signal_prior, error_support, error_prior, area_prior)
        inputs = read_counts(formula, data, ids, weights, trials, missing).named(names)
        design = inputs.design
        check_identified(design)
        supports.check_outcome(design.y, design.size, design.outcome, design.ids)
        distances = (
            None if distance is None else read_distances(distance, area_ids(data, ids), inputs.table, design.ids)
        )
        rule = distance if isinstance(distance, Distance) else None
        inputs = replace(inputs, notes=(*inputs.notes, *dominant_outcome(design)))
        self._spec = Specification(inputs, errors, supports, rule, distances)
        self._spec.check_priors()

    @cached_property
    def pymc(self) -> "pymc.Model":
        """The dual as the potential `quasi_posterior` on flat multipliers `beta`.

        The dual is not a log likelihood. Its mode is the fit's, and the spread of its draws is the
        inverse Hessian's, which is too small when counts are overdispersed.
        """
        from tractwise.models.gce.graph import build_graph

        return build_graph(self._spec)

    def fit(
        self,
        covariance: str = "sandwich",
        *,
        kernel: str | None = None,
        bandwidth: float | None = None,
        small_sample: bool = True,
        **unknown: Any,
    ) -> GCEFit:
        """Maximise the dual (eq. 2.47). Nothing is random, so there is no seed.

        Parameters
        ----------
        covariance : "sandwich" allows for overdispersion, and "spatial" for spatial correlation too. "hessian"
            allows for neither, and gives Bhati's own errors and test (eq. 2.35 and 2.40).
        kernel : for "spatial": "bartlett" (the default), "parzen" or "uniform".
        bandwidth : for "spatial": how far the kernel reaches, as a distance if the model has `distance`,
            and otherwise in steps between neighbours. The default grows with the number of areas.
        small_sample : whether "sandwich" and "spatial" are corrected for resting on few areas. The entropy-ratio test
            and the bounds of predictions then allow for overdispersion too, and separation falls back on "hessian".
        """
        refuse_keywords(unknown, self.fit)
        self._refuse_additions("The dual solver")
        return self._fitted(lambda _: solve(self._spec, covariance, kernel, bandwidth, small_sample), progress=False)

    def compare_errors(self) -> pd.DataFrame:
        """Fit each structure that the weights and distances allow, and compare them (eq. 2.41 to 2.43).

        `signal_loss` and `noise_gain` are ratios of entropies to those of the structure named in `against`.
        `net_gain` is H*, and above 1 is better. `overall_gain` is H* against "none", which puts every
        structure on one scale, and `selected` marks the highest.
        """
        self._refuse_additions("The dual solver")
        return compare_structures(self._spec)

    def __repr__(self) -> str:
        return describe_model(self._spec)


def restore(record: Record) -> GCEFit:
    return reopened(GCE, GCEFit._from_record(Specification.from_record(record), record))
