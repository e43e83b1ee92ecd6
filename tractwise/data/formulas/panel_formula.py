"""A panel's formula, which adds `lag()`, `area_mean()`, `spatial_lag()` and `season()`."""

import ast
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats
from tractwise.data.columns import as_floats, check_not_numbers_as_text, holds_numbers
from tractwise.data.formulas.expressions import tree_of
from tractwise.data.formulas.formula import Formula, Functions, Matrix
from tractwise.data.periods.grid import Grid
from tractwise.data.periods.seasons import Seasons
from tractwise.errors import InputError

PANEL_FUNCTIONS = ("lag", "area_mean", "spatial_lag", "season")
_STEPPED = ("np.floor", "np.ceil", "np.round", "np.sign")


class Use(NamedTuple):
    """One place where the formula reads a column."""

    column: str
    lag: int = 0
    averaged: bool = False
    reach: int = 0  # how many spatial lags it stands in
    categorical: bool = False  # within C()
    stepped: bool = False  # within a comparison or a rounding


class PanelFormula(Formula):
    def __init__(self, text: str, table: pd.DataFrame | None) -> None:
        super().__init__(text, table, PANEL_FUNCTIONS)
        factors = (factor for term in self._parsed.rhs for factor in term.factors)
        self.uses = {use for factor in factors for use in _uses(factor) if use.column in self.covariates}
        self.longest_lag = max((use.lag for use in self.uses if not use.averaged), default=0)
        if re.search(r"\b(lag|area_mean|spatial_lag)\(", self.outcome):
            raise InputError(f"The outcome {self.outcome} must be each area's own count in its own period.")
        if any(use.column in self.outcome_columns and not use.lag for use in self.uses):
            raise InputError(
                f"{self.outcome} cannot explain itself in its own period, nor through area_mean(). rho is the "
                "neighbours' effect and tau the area's level; for earlier counts use lag()."
            )

    def lags_of(self, column: str) -> list[int]:
        return sorted({use.lag for use in self.uses if use.column == column and not use.averaged})

    def lacking(self, grid: Grid, column: str) -> Flags:
        """The cells whose terms need a value of this column that is blank."""
        blank = grid.blank(column)
        lacking = np.zeros(grid.shape, bool)
        for lag in self.lags_of(column):
            lacking[lag:] |= blank[: len(blank) - lag]
        return lacking | blank[: len(grid.calendar)].all(0)

    def evaluate(self, grid: Grid, first: int, functions: Functions, like: Matrix | None = None) -> Matrix:
        """The terms from period `first` on."""
        table, skipped = grid.table[list(self.covariates)].copy(), first * len(grid.ids)
        rows = np.arange(len(table))
        rows[:skipped] = skipped + rows[:skipped] % len(grid.ids)
        for name in self.covariates:
            if name in self.quantities:  # before the cell at fault can be copied over
                check_not_numbers_as_text(table[name], grid.cells)
            # A category that only the skipped periods have must not become a term.
            if not any(use.lag or use.averaged for use in self.uses if use.column == name):
                table[name] = table[name].iloc[rows].set_axis(table.index)
        matrix = self.matrix(table, grid.cells, functions, like)
        return matrix._replace(values=matrix.values[skipped:].copy())

    def functions(self, grid: Grid, spread: Callable[[Floats], Floats]) -> dict[str, Callable[..., Any]]:
        """`area_mean` reads the calendar's periods only, so that it stays as it was fitted."""
        lagged_mean = any(use.lag and use.averaged for use in self.uses)

        def by_cell(values: Any, name: str) -> Floats:
            if np.ndim(values) != 1 or not holds_numbers(pd.Series(values)):
                raise InputError(f"{name}() takes one column of numbers. For a category, write {name}(zone == 'a').")
            return as_floats(pd.Series(values)).reshape(grid.shape)

        def lag(values: Any, periods: int = 1) -> Floats:
            # The first periods are never modelled. Copies there, unlike blanks, let scale() and its kin work.
            source = np.arange(grid.shape[0]) - periods
            lagged = by_cell(values, "lag")[np.maximum(source, 0)]
            lagged[(source < 0) & lagged_mean] = np.nan
            return lagged.ravel()

        def area_mean(values: Any) -> Floats:
            means = pd.DataFrame(by_cell(values, "area_mean")[: len(grid.calendar)]).mean()
            return np.tile(means.to_numpy(), grid.shape[0])

        def spatial_lag(values: Any) -> Floats:
            return np.concatenate([spread(period) for period in by_cell(values, "spatial_lag")])

        season = Seasons(grid.calendar).at(np.repeat(np.arange(grid.shape[0]), grid.shape[1]))
        return {"lag": lag, "area_mean": area_mean, "spatial_lag": spatial_lag, "season": season}


def _uses(factor: Any) -> Iterator[Use]:
    if factor.eval_method.value == "lookup":
        yield Use(factor.expr)
    elif factor.eval_method.value == "python":
        yield from _visit(tree_of(factor.expr), Use(""))


def _visit(node: ast.AST, within: Use) -> Iterator[Use]:
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Name):
        yield within._replace(column=node.id)
    elif isinstance(node, ast.Call):
        name, children = ast.unparse(node.func), children[1:]
        lag = within.lag + (_periods(node) if name == "lag" else 0)
        averaged, reach = within.averaged or name == "area_mean", within.reach + (name == "spatial_lag")
        within = Use("", lag, averaged, reach, name == "C", within.stepped or within.categorical or name in _STEPPED)
    elif isinstance(node, ast.Compare | ast.BinOp):
        stepped = isinstance(node, ast.Compare) or isinstance(node.op, ast.FloorDiv | ast.Mod)
        within = within._replace(categorical=False, stepped=within.stepped or within.categorical or stepped)
    for child in children:
        yield from _visit(child, within)


def _periods(call: ast.Call) -> int:
    given = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
    periods = ast.unparse(given[0]) if given else "1"
    if not periods.isdigit() or int(periods) < 1:
        raise InputError(f"{ast.unparse(call)} needs a whole number of periods, of at least 1, as in lag(x, 2).")
    return int(periods)
