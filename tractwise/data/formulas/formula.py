"""Formulas: parsed by formulaic, and held to arithmetic, column names and a list of functions."""

import ast
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from tractwise.arrays import Floats
from tractwise.data.columns import as_floats, check_not_numbers_as_text, holds_numbers, numeric
from tractwise.data.formulas.effect_terms import EFFECTS, Written, refuse_effects, split_effects
from tractwise.data.formulas.expressions import CONTRASTS, checked_tree, repeated, tree_of, with_backticks
from tractwise.data.formulas.formulaic_calls import check_text, evaluate, parse, with_centring
from tractwise.data.formulas.operators import Operators
from tractwise.data.formulas.transforms import centres_splines
from tractwise.data.ids import require_column
from tractwise.data.periods.seasons import Seasons
from tractwise.errors import InputError

type Functions = Mapping[str, Callable[..., Any] | Seasons]

_NUMPY = "log log1p log2 log10 exp expm1 sqrt cbrt square power abs sign minimum maximum clip where floor ceil"
_NUMPY += " round sin cos tan tanh arcsinh arcsin"
_FORMULAIC = "I C log log2 log10 exp center scale standardize poly bs cr cc offset"
_FUNCTIONS = (*_FORMULAIC.split(), *CONTRASTS, *(f"np.{name}" for name in _NUMPY.split()))
_NOT_QUANTITIES = {"M": "dates", "m": "durations", "c": "complex numbers"}


class Matrix(NamedTuple):
    values: Floats
    terms: tuple[str, ...]
    sources: tuple[frozenset[str], ...]  # the data's columns behind each term
    coding: Any = None  # the categories, centres and knots that were found, for use on new rows

    def first(self, rows: int) -> "Matrix":
        return self._replace(values=self.values[:rows])


class Formula:
    """A formula checked against a table, if one is given. `extra` names the functions that its model adds."""

    def __init__(self, text: str, table: pd.DataFrame | None, extra: tuple[str, ...]) -> None:
        self._functions = (*extra, *_FUNCTIONS)
        self._quantities: dict[str, None] = {}  # the columns that are used outside C()
        self._multiplied: set[str] = set()
        self.called: set[str] = set()
        self.operators = Operators()
        self.lagged: set[str] = set()  # the columns within spatial_lag()
        check_text(text)
        fixed, self.effects = split_effects(text)
        refuse_effects(() if set(EFFECTS) <= set(extra) else self.effects)
        self._parsed = parse(fixed, self.operators)
        self.outcome = with_backticks(str(self._parsed.lhs[0].factors[0].expr))
        self.outcome_columns = self._columns(self._parsed.lhs)
        self.fixed_columns = self._columns(self._parsed.rhs)  # those behind the coefficients
        self.groups = tuple(dict.fromkeys(name for own in self.effects if own.kind == "group" for name in own.parts))
        self.covariates = tuple(dict.fromkeys([*self.fixed_columns, *self.groups]))
        self.has_intercept = "1" in list(self._parsed.rhs)
        if "offset" in self.called:
            raise InputError("offset() must be a term of its own, as in 'count ~ poverty + offset(log(population))'.")
        self.offset_columns = self._offset_columns()
        for name in self.columns if table is not None else ():
            require_column(table, name, "The formula")

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.outcome_columns, *self.covariates, *self.offset_columns)

    @property
    def quantities(self) -> tuple[str, ...]:
        """The columns that are used other than as categories."""
        return tuple(self._quantities)

    @property
    def exposure(self) -> str | None:
        """What the offsets are the log of: a column, or else a name for their exponential."""
        if not (code := " + ".join(self._parsed.offsets)):
            return None
        if len(self.offset_columns) == 1 and re.fullmatch(r"(np\.)?log\((\w+|`[^`]*`)\)", code):
            return self.offset_columns[0]
        return f"exp({with_backticks(code)})"

    def offset(self, table: pd.DataFrame, ids: pd.Index) -> Floats:
        """The sum of the offsets."""
        total = " + ".join(f"1.0 * ({code})" for code in self._parsed.offsets)
        side = formulaic.SimpleFormula([Term([Factor(total, eval_method="python")])])
        return self._one_column(side, self.offset_columns, table, ids, {}, "An offset")

    def response(self, table: pd.DataFrame, ids: pd.Index, functions: Functions) -> Floats:
        what = f"The left of ~, {self.outcome},"
        return self._one_column(self._parsed.lhs, self.outcome_columns, table, ids, functions, what)

    def matrix(self, table: pd.DataFrame, ids: pd.Index, functions: Functions, like: Matrix | None = None) -> Matrix:
        """The terms' values. New rows are coded `like` the matrix of the fitted ones."""
        given = (require_column(table, name, "The formula").rename(name) for name in self.fixed_columns)
        columns = {column.name: self._covariate(column.reset_index(drop=True), ids) for column in given}
        for name, column in columns.items():
            if like is None and isinstance(column.dtype, pd.CategoricalDtype):
                columns[name] = column.cat.remove_unused_categories()
        if "season" in self.called and isinstance(seasons := functions["season"], Seasons):
            functions = {**functions, "season": seasons.on(table)}
        side = self._parsed.rhs if like is None else like.coding
        values, spec = evaluate(side, frame := pd.DataFrame(columns, index=range(len(table))), functions)
        if like is None and centres_splines(self.called):
            values, spec = with_centring(side, frame, functions, (values, spec))
        sources: list[frozenset[str]] = []
        for part in spec.structure:
            if not part.columns:
                raise InputError(f"The term {part.term} is constant: it has one category. Remove it from the formula.")
            sources += [frozenset(self._columns([part.term]))] * len(part.columns)
        terms = tuple(with_backticks(str(name)) for name in spec.column_names)
        if values.shape[1] != len(terms) or len(set(terms)) < len(terms):
            raise InputError("Two of the formula's terms have the same name. Rename a column, such as Intercept.")
        return Matrix(values, terms, tuple(sources), spec)

    @property
    def terms(self) -> dict[str, frozenset[str]]:
        """The terms on the right but the intercept, as they would be written, with the factors of each."""
        factors = ([_written(factor) for factor in term.factors] for term in self._parsed.rhs if term != "1")
        return {":".join(names): frozenset(names) for names in factors}

    def with_terms(self, terms: Sequence[str]) -> str:
        """The text of this formula with only some of its `terms`. An effect stays, unless its linear part goes."""
        effects = [own.text for own in self.effects if own.kind == "group" or _written(_factor_of(own)) in terms]
        start = (["1"] if not terms else []) if self.has_intercept else ["0"]
        offsets = [f"offset({with_backticks(code)})" for code in self._parsed.offsets]
        return f"{_written(self._parsed.lhs[0].factors[0])} ~ {' + '.join([*start, *terms, *effects, *offsets])}"

    def linear_part(self, effect: Written) -> tuple[str, tuple[str, ...]]:
        """The name of a smooth's or a varying slope's coefficient, and the columns behind it."""
        factor = _factor_of(effect)
        return with_backticks(str(factor.expr)), self._columns([Term([factor])])

    def _one_column(
        self, side: Any, names: Sequence[str], table: pd.DataFrame, ids: pd.Index, functions: Functions, what: str
    ) -> Floats:
        columns = {name: numeric(require_column(table, name, "The formula"), ids) for name in names}
        values = evaluate(side, pd.DataFrame(columns), functions)[0]
        if values.shape != (len(table), 1):
            raise InputError(f"{what} must give one column of numbers.")
        return values[:, 0]

    def _offset_columns(self) -> tuple[str, ...]:
        before, self.called = self.called, set()
        names = tuple(dict.fromkeys(name for code in self._parsed.offsets for name in self._inspect(code)))
        if self._parsed.offsets and (not names or not all(re.match(r"np\.|log|exp$|I$", own) for own in self.called)):
            raise InputError("offset() takes arithmetic on a row's own columns. Compute it as a column first.")
        self.called |= before
        return names

    def _covariate(self, column: pd.Series, ids: pd.Index) -> Any:
        name, is_number = column.name, holds_numbers(column)
        if name in self._quantities:
            if kind := _NOT_QUANTITIES.get(column.dtype.kind):
                raise InputError(f"Column {name!r} holds {kind}. Turn it into numbers, or write C({name}).")
            check_not_numbers_as_text(column, ids)
        if name in self._multiplied and not is_number:
            raise InputError(f"The formula multiplies {name!r}, which holds categories. For an interaction, write a:b.")
        if is_number:  # integers overflow silently in products, but make better labels for categories
            return as_floats(column) if name in self._quantities else column
        if len(set(map(str, distinct := column.dropna().unique()))) < len(distinct):
            raise InputError(f"Column {name!r} has categories that look alike, as 1 and '1' do. Give it one type.")
        return column if column.dtype == "category" else column.astype(object).where(column.notna(), np.nan)

    def _columns(self, terms: Any) -> tuple[str, ...]:
        found: list[str] = []
        for factor in (factor for term in terms for factor in term.factors):
            if factor.eval_method.value == "lookup":
                found.append(factor.expr)
                self._quantities[factor.expr] = None
            elif factor.eval_method.value == "python":
                found += self._inspect(factor.expr)
        return tuple(dict.fromkeys(found))

    def _inspect(self, code: str) -> list[str]:
        """The columns that a piece of Python names, once it is known to do nothing else."""
        found: list[str] = []

        def visit(node: ast.AST, as_category: bool = False) -> None:
            self._multiplied |= {part.id for part in repeated(node) if isinstance(part, ast.Name)}
            if isinstance(node, ast.Name):
                found.append(node.id)
                if not as_category:
                    self._quantities[node.id] = None
            elif isinstance(node, ast.Call):
                self.called.add(name := ast.unparse(node.func))
                before = len(found)
                for argument in (*node.args, *node.keywords):
                    visit(argument, as_category=name == "C")
                self.lagged.update(found[before:] if name == "spatial_lag" else ())
            elif not isinstance(node, ast.Attribute):  # which can only be a constant
                with_text = any(isinstance(getattr(child, "value", 0), str) for child in ast.iter_child_nodes(node))
                for child in ast.iter_child_nodes(node):
                    visit(child, as_category=isinstance(node, ast.Compare) and with_text)

        visit(checked_tree(code, self._functions))
        return found


def lone_term(code: str, table: pd.DataFrame, extra: Iterable[str]) -> Formula:
    """A formula of this term alone, by which to evaluate it. It stands in for the outcome too."""
    return Formula(f"{code} ~ 0 + {code}", table, tuple(extra))


def _factor_of(effect: Written) -> Any:
    return parse(f"y ~ 0 + {effect.parts[0]}", Operators()).rhs[0].factors[0]


def _written(factor: Any) -> str:
    """Text that parses to this factor."""
    code = str(factor.expr)
    if factor.eval_method.value == "lookup":
        return code if code.isidentifier() else f"`{code}`"
    return with_backticks(code if isinstance(tree_of(code), ast.Call | ast.Constant) else f"{{{code}}}")
