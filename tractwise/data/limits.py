"""The limits on size. Each is checked before the memory is taken, and docs/limits.md states them.

The bytes estimate a step's peak, with its working copies. They are meant to err low, so that what fits is not refused.
"""

import os

from tractwise.errors import InputError, counted

MEMORY = 24e9  # bytes, or the machine's if it has more
DIRECT_MEMORY = 8e9  # for the panel's direct solver, which would by then take hours
FORMULA_LENGTH, WRITTEN_TERMS = 100_000, 5000  # characters; and terms, before any category becomes its dummies
POWER_OF_A_SUM = CROSSED_CATEGORIES = 10
_AREA, _VALUE, _PAIR, _DRAW = 400, 32, 64, 16
_LAID_OUT_CELL, _FITTED_CELL, _FORECAST_CELL = 200, 4_500, 32_000


def check_memory(what: str, needed: float, way_out: str, limit: float | None = None) -> None:
    limit = max(MEMORY, _installed()) if limit is None else limit
    if needed > limit:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and the limit is {limit / 1e9:,.0f} GB. "
            + way_out
        )


def check_areas(areas: int) -> None:
    way_out = "Add the records up into larger areas, or fit a sample of them."
    check_memory(f"A model of {areas:,} areas", _AREA * areas, way_out)


def check_terms(rows: int, terms: int, way_out: str) -> None:
    check_memory(f"A formula of {terms:,} terms on {rows:,} rows", _VALUE * terms * max(rows, terms), way_out)


def check_written_terms(terms: int) -> None:
    if terms > WRITTEN_TERMS:
        raise InputError(
            f"The formula expands to more terms than the limit of {WRITTEN_TERMS:,}. "
            "Use a lower power, or cross fewer terms with * and :."
        )


def check_grid(periods: int, areas: int, rows: int) -> None:
    """A grid that the rows leave mostly empty is not laid out unless it could be fitted too."""
    cells = periods * areas
    way_out = (
        f"The data have {rows:,} rows for its {cells:,} cells. Check the columns of ids and time, "
        "or add the counts up into longer periods or larger areas."
    )
    check_memory(_panel(periods, areas), cells * (_FITTED_CELL if cells > 2 * rows else _LAID_OUT_CELL), way_out)


def check_iterative(periods: int, areas: int, terms: int, draws: int) -> None:
    needed = periods * areas * (_FITTED_CELL + _VALUE * terms + 4 * draws)
    way_out = "Use fewer draws, longer periods or larger areas."
    check_memory(f"{_panel(periods, areas)}, with {draws:,} draws,", needed, way_out)


def check_direct(periods: int, areas: int, draws: int, unconditional: bool) -> None:
    needed = periods * areas * (64 * areas + 16 * draws) + unconditional * 200 * areas**2
    what = f"The direct solver, for {areas:,} areas, {periods:,} periods and {draws:,} draws,"
    check_memory(what, needed, "Use fewer draws, or fit with solver='iterative'.", DIRECT_MEMORY)


def check_stationary_graph(areas: int) -> None:
    way_out = "Use initial='conditional', or method='eis' with solver='iterative'."
    check_memory(f"The PyMC graph of the unconditional start, for {areas:,} areas,", 500 * areas**2, way_out)


def check_forecast(steps: int, areas: int) -> None:
    way_out = "Forecast fewer periods, and check those of new_data."
    check_memory(
        f"A forecast of {steps:,} periods for {counted(areas, 'area')}", _FORECAST_CELL * steps * areas, way_out
    )


def check_pairs(pairs: float, way_out: str, held: float = 1.0) -> None:
    """`held` is the share of the ordered pairs that is in memory at once."""
    check_memory(f"Linking about {pairs / 2:,.0f} pairs of areas", _PAIR * pairs * held, way_out)


def check_distances(areas: int) -> None:
    way_out = "Pass a tw.weights.Distance, which holds no matrix."
    check_memory(f"A matrix of distances between {areas:,} areas", 16 * areas**2, way_out)


def check_draws(chains: int, draws: int, values: int, way_out: str) -> None:
    what = f"Keeping {counted(chains, 'chain')} of {draws:,} draws, each of {counted(values, 'value')},"
    check_memory(what, _DRAW * chains * draws * values, way_out)


def _panel(periods: int, areas: int) -> str:
    return f"A panel of {counted(areas, 'area')} by {counted(periods, 'period')}"


def _installed() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return 0
