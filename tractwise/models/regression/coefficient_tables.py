"""`tw.predict`: apply tables of coefficients and area effects to data (CrimeStat's Regression II)."""

import os
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.column_names import conformed, folded, is_among
from tractwise.data.columns import numeric, refuse
from tractwise.data.design import Design
from tractwise.data.files.tables import read_file
from tractwise.data.formulas.coding import read_sizes
from tractwise.data.formulas.exposure import logged_already
from tractwise.data.formulas.named_terms import named_terms
from tractwise.data.ids import area_ids, checked_table
from tractwise.data.matching import match, matched
from tractwise.errors import InputError, check_option, first_few
from tractwise.inference.latent import Role
from tractwise.models.common.inputs import formula_functions, size_column
from tractwise.models.effects.new_areas import warn_unplaced
from tractwise.models.families import FAMILIES, VARIANTS, Family, check_size_options
from tractwise.weights.align import align


def predict(
    coefficients: Any,
    data: pd.DataFrame,
    family: str,
    *,
    area_effects: Any = None,
    ids: str | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    sigma: float | None = None,
    parameters: Any = None,
    weights: Any = None,
) -> pd.DataFrame:
    """The `mean` of each row at the estimates in a table (Up. 2.93 and 2.94). A fit's own `predict` adds intervals.

        tw.predict("coefficients.csv", next_year, "poisson_gamma", area_effects="area_effects.csv", ids="area")

    Parameters
    ----------
    coefficients, area_effects : a Series, or a table or its path with the labels first and a column `estimate`.
    sigma : the sd of the independent error, for "poisson_lognormal" or a "binomial" that has one.
    parameters : a table like those, such as `export` writes, from which `sigma` is read if the family needs it.
    weights : for terms with spatial_lag(). The other arguments are those of `tw.Regression`.
    """
    check_option("family", family, FAMILIES)
    if parameters is not None and sigma is not None:
        raise InputError("Pass sigma= or the table of parameters= that holds it, not both.")
    if parameters is not None and _has_error(_varied(family)):
        sigma = _estimates(parameters, "parameters").get("sigma")
    table, outcome = conformed(checked_table(data), [ids], [exposure, trials])[0], _with_error(family, sigma)
    check_size_options(family, sizes := {"exposure": exposure, "trials": trials})
    size, areas = size_column(table, sizes), area_ids(table, ids)
    beta = _estimates(coefficients, "coefficients")
    if beta.empty:
        raise InputError("The table of coefficients has no rows.")
    X = named_terms(
        list(beta.index), table, areas, formula_functions(None if weights is None else align(weights, areas, table))
    )
    design = Design(areas, "", np.full(len(X), np.nan), read_sizes(table, size, areas), X, tuple(beta.index))
    outcome.check_sizes(design, size)
    phi = pd.Series() if area_effects is None else _estimates(area_effects, "area_effects", ids)
    logged_already(table, exposure)
    numbered = ids is None and isinstance(table.index, pd.RangeIndex)
    if len(phi) and numbered and (match(phi.index, areas, "The table of area effects").rows < 0).all():
        raise InputError(f"The area effects are for {first_few(phi.index)}. Name the data's column of ids with ids=.")
    return pd.DataFrame({"mean": design.size * _rates(outcome, X @ beta.to_numpy(), sigma or 1.0, phi, areas)}, areas)


def _rates(family: Family, eta: Floats, sigma: float, phi: pd.Series, areas: pd.Index) -> Floats:
    if phi.empty:
        return family.rate(eta, sigma)
    places, effects = matched(areas, phi.index, "The table to predict"), phi.to_numpy()
    rates = family.rate(eta + effects[places], sigma)
    for row in np.flatnonzero(places < 0):
        rates[row] = family.rate(eta[row] + effects, sigma).mean()
    warn_unplaced(areas[places < 0])
    return rates


def _with_error(name: str, sigma: Any) -> Family:
    family = FAMILIES[name] if sigma is None else _varied(name)
    needed = _has_error(family)
    if needed and not (isinstance(sigma, int | float) and 0 < sigma < np.inf):
        raise InputError(
            f"The mean of a {family.title} depends on its error's sd. "
            "Pass a positive sigma=, or parameters= with a row named sigma."
        )
    if sigma is not None and not needed:
        raise InputError(f"The mean of family={name!r} does not depend on sigma. Leave it out.")
    return family


def _varied(name: str) -> Family:
    """With an independent error, if that is an option of the family."""
    varied, variant = VARIANTS["independent_error"]
    return variant if name == varied else FAMILIES[name]


def _has_error(family: Family) -> bool:
    return any(unknown.role is Role.NOISE for unknown in family.unknowns(1.0))


def _labels(table: pd.DataFrame, ids: str | None) -> list[str]:
    """The column named term or `ids`, or else the first. If that holds the estimates, the index has the labels."""
    named = [name for name in table.columns if folded(name) == "term" or is_among(ids, [name])][:1]
    return named or [name for name in table.columns[:1] if folded(name) != "estimate"]


def _is_of_lag(table: pd.DataFrame | pd.Series) -> bool:
    """Such a fit marks its coefficients, and gives their file a column that says so."""
    column = pd.DataFrame(table).rename(columns=folded).get("spatial", [])
    return "lag" in (table.attrs.get("spatial"), *column)


def _beside(table: pd.DataFrame | pd.Series) -> Any:
    """In the same way, a fit names the parts of its model that are neither coefficients nor area effects."""
    column = pd.DataFrame(table).rename(columns=folded).get("beside", [])
    return next((parts for parts in (table.attrs.get("beside"), *column) if isinstance(parts, str)), None)


def _estimates(given: Any, what: str, ids: str | None = None) -> pd.Series:
    if isinstance(given, str | os.PathLike):
        given = read_file(given, lambda read: _labels(read, ids), "estimate")
    if isinstance(given, pd.DataFrame | pd.Series) and _is_of_lag(given):
        raise InputError(
            "These coefficients are of a fit with spatial='lag', and cannot predict without its rho and its map. "
            "Use the fit's own predict(), or its saved file."
        )
    if isinstance(given, pd.DataFrame | pd.Series) and (others := _beside(given)):
        raise InputError(
            f"These coefficients are of a fit that also has {others}, which a prediction from tables would leave out. "
            "Use the fit's own predict(), or its saved file."
        )
    if isinstance(given, dict | pd.Series):
        given = pd.Series(given).to_frame("estimate")
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"{what} must be a table, its path or a Series, not a {type(given).__name__}.")
    named = [name for name in given.columns if folded(name) == "estimate"]
    if not named:
        raise InputError(f"The table of {what} needs a column named estimate, and has {first_few(given.columns)}.")
    if given.empty:
        return pd.Series()
    labels = area_ids(given, next(iter(_labels(given, ids)), None))
    values = numeric(given[named[0]], labels)
    way_out = "Fill them in. Leaving a term out would take its coefficient as zero."
    refuse(np.isnan(values), labels, f"The table of {what} lacks an estimate", way_out)
    return pd.Series(values, labels)
