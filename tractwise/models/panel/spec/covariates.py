"""A panel's design: for the fitted periods, for periods to come, and for changed covariates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tractwise.arrays import Flags, Floats
from tractwise.data import limits
from tractwise.data.columns import holds_numbers, refuse
from tractwise.data.formulas.coding import check_defined, check_reproduced, finite_values, indicator_names, read_sizes
from tractwise.data.formulas.exposure import offset_column
from tractwise.data.formulas.formula import Functions, Matrix
from tractwise.data.formulas.panel_formula import PanelFormula, Use
from tractwise.data.formulas.term_count import check_width
from tractwise.data.periods.future import extended
from tractwise.data.periods.grid import Grid
from tractwise.errors import InputError, first_few
from tractwise.weights.neighbours import Neighbours


@dataclass(frozen=True, eq=False)
class Covariates:
    formula: PanelFormula
    grid: Grid
    neighbours: Neighbours
    first: int  # modelled period
    exposure: str | None
    fitted_X: Floats | None = None  # if the design was made before, and perhaps saved

    @cached_property
    def design(self) -> tuple[Floats, tuple[str, ...]]:
        """X by modelled period, area and term, and the terms' names."""
        terms = self._fitted.terms + indicator_names(self._indicated)
        if self.fitted_X is None and not self.formula.longest_lag:  # a lag reads periods that no term needs
            check_defined(self.formula, self.grid.table, self.grid.cells, self.functions(self.grid))
        return self._completed(self._fitted, self.grid, self.first), terms

    def incomplete_areas(self) -> Flags:
        lacking = np.zeros(len(self.grid.ids), bool)
        for name in self.formula.covariates:
            lacking |= self.formula.lacking(self.grid, name)[self.first :].any(0)
        if self.exposure:
            lacking |= (self.grid.blank(self.exposure) & ~self.grid.blank(self.formula.outcome_columns[0])).any(0)
        return lacking

    def refuse_blanks(self) -> None:
        way_out = "Fill them in, or pass missing='indicator', or missing='drop' to drop those areas."
        for names in self._indicated:
            for name in names:
                if name in self._area_level:
                    refuse(self.grid.blank(name).all(0), self.grid.ids, f"Column {name!r} is missing", way_out)
                else:
                    refuse(self.grid.blank(name).ravel(), self.grid.cells, f"Column {name!r} is missing", way_out)

    def changed(self, grid: Grid, functions: Functions | None = None) -> Floats:
        """X for other values of the covariates in the same cells."""
        self._check_reproduced()
        for name in set(self.formula.offset_columns) - {self.exposure}:
            if not grid.table[name].equals(self.grid.table[name]):
                raise InputError(f"{name!r} acts through offset() too. Refit with that as a column, in exposure=.")
        matrix = self.formula.evaluate(grid, self.first, functions or self.functions(grid), self._fitted)
        return self._completed(matrix, grid, self.first)

    def future(self, steps: int, new_data: Any) -> tuple[Floats, Floats, Grid]:
        """X and the exposure for the periods to come, and the grid that runs on to them."""
        limits.check_forecast(int(steps), len(self.grid.ids))
        self._check_reproduced()
        # A backtest states the exposure that the offsets gave. Users state the offsets' own columns.
        derived = self.formula.offset_columns and self.exposure not in getattr(new_data, "columns", ())
        sizes = self.formula.offset_columns if derived else (self.exposure,) if self.exposure else ()
        columns = list(dict.fromkeys([*self.formula.covariates, *sizes]))
        (grid, stated), periods = extended(self.grid, steps, new_data, columns), len(self.grid.calendar)
        for name in columns:
            self._check_known(grid, name, stated[name], name in sizes)
        grid = grid.with_columns(offset_column(self.formula, grid.table, grid.cells) if derived else {})
        matrix = self.formula.evaluate(grid, self.first, self.functions(grid), self._fitted)
        X = self._completed(matrix._replace(values=matrix.values[-steps * len(grid.ids) :]), grid, periods)
        size = read_sizes(grid.table, self.exposure, grid.cells, allow_blank=True)
        return X, size.reshape(grid.shape)[periods:], grid

    def _check_reproduced(self) -> None:
        if self.fitted_X is not None:
            check_reproduced(*(X.reshape(-1, X.shape[-1]) for X in (self.design[0], self.fitted_X)))

    def _check_known(self, grid: Grid, name: str, stated: Flags, is_size: bool) -> None:
        periods, needed = len(grid.calendar), np.zeros((grid.shape[0], 1), bool)
        for lag in {*self.formula.lags_of(name), *([0] if is_size else [])}:
            needed[periods - lag : grid.shape[0] - lag] = True
        lacking = needed & grid.blank(name)
        if not is_size and any(name in names for names in self._indicated):  # a blank has its dummy
            lacking &= np.vstack([np.zeros(self.grid.shape, bool), ~stated])
        if lacking.any():
            way_out = (
                "Fill them in in the panel's own data."
                if lacking[:periods].any()
                else f"Pass new_data with the columns {grid.calendar.name!r} and {name!r}, and {grid.ids.name!r} if it "
                "varies by area."
            )
            cells = first_few(grid.cells[lacking.ravel()], 3)
            raise InputError(f"The forecast needs values of {name!r} that were not given, for {cells}. {way_out}")
        if Use(name, categorical=True) in self.formula.uses or not holds_numbers(self.grid.table[name]):
            later = grid.table[name].iloc[len(self.grid.table) :]
            new = (later.notna() & ~later.isin(self.grid.table[name].unique())).to_numpy()
            if new.any():
                fresh, known = (
                    first_few(map(repr, own.dropna().unique().tolist()), 12)
                    for own in (later[new], self.grid.table[name])
                )
                raise InputError(
                    f"Column {name!r} has a category that the fit has not seen: {fresh}. It knows {known}."
                )

    def functions(self, grid: Grid) -> dict[str, Any]:
        return self.formula.functions(grid, self.neighbours.lag)

    @cached_property
    def _fitted(self) -> Matrix:
        check_width(self.formula, self.grid.table, self.grid.cells, self.functions(self.grid))
        return self.formula.evaluate(self.grid, self.first, self.functions(self.grid))

    @cached_property
    def _area_level(self) -> set[str]:
        def always_or_never_blank(name: str) -> bool:
            return bool((self.grid.blank(name) == self.grid.blank(name)[0]).all())

        return {
            name for name in self.formula.covariates if self.grid.constant_over(name, 0) and always_or_never_blank(name)
        }

    @cached_property
    def _indicated(self) -> list[list[str]]:
        """The columns with blanks, in groups that share a dummy. All the time-constant ones are one group (eq. 7)."""
        groups: dict[bytes, list[str]] = {}
        for name in self.formula.covariates:
            if (lacking := self.formula.lacking(self.grid, name)[self.first :]).any():
                groups.setdefault(b"" if name in self._area_level else lacking.tobytes(), []).append(name)
        return list(groups.values())

    def _completed(self, matrix: Matrix, grid: Grid, first: int) -> Floats:
        """The terms from period `first` on, with zeros and a dummy where a covariate is blank."""
        values, dummies = matrix.values.copy(), []
        for names in self._indicated:
            rows = np.any([self.formula.lacking(grid, name)[first:].ravel() for name in names], axis=0)
            block = self._area_level if names[0] in self._area_level else set()
            whole = [bool(sources) and sources <= block for sources in matrix.sources]
            touched = [bool(sources & {*names, *block}) for sources in matrix.sources]
            values[rows[:, None] & (whole | (touched & ~np.isfinite(values)))] = 0
            dummies.append(rows)
        values = finite_values(matrix._replace(values=values), grid.cells[first * len(grid.ids) :])
        return np.column_stack([values, *dummies]).reshape(grid.shape[0] - first, grid.shape[1], -1)
