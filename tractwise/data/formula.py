"""Formulas: parsed by formulaic, and held to arithmetic, column names and a list of functions."""

import ast
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from tractwise.arrays import Floats
from tractwise.data.columns import as_floats, check_not_numbers_as_text, holds_numbers, numeric
from tractwise.data.expressions import BASES, alias, aliased, bounded, checked_tree, column_of, tree_of, with_backticks
from tractwise.data.ids import require_column
from tractwise.errors import InputError

type Functions = Mapping[str, Callable[..., Any]]

_NUMPY = "log log1p log2 log10 exp expm1 sqrt cbrt square power abs sign minimum maximum clip where floor ceil"
_NUMPY += " round sin cos tan tanh arcsinh arcsin"
_FORMULAIC = "I C log log2 log10 exp center scale standardize poly bs cr cc Treatment contr.treatment contr.sum"
_FUNCTIONS = (*_FORMULAIC.split(), *(f"np.{name}" for name in _NUMPY.split()))


class Matrix(NamedTuple):
    values: Floats
    terms: tuple[str, ...]
    sources: tuple[frozenset[str], ...]  # the data's columns behind each term
    coding: Any = None  # the categories, centres and knots that were found, for use on new rows


class _Sides(NamedTuple):
    lhs: Any
    rhs: Any


class Formula:
    """A formula checked against a table, if one is given. `extra` names the functions that its model adds."""

    def __init__(self, text: str, table: pd.DataFrame | None, extra: tuple[str, ...]) -> None:
        self._functions = (*extra, *_FUNCTIONS)
        self._quantities: dict[str, None] = {}  # the columns that are used outside C()
        self.called: set[str] = set()
        self._parsed = _parse(text)
        self.outcome = with_backticks(str(self._parsed.lhs[0].factors[0].expr))
        self.outcome_columns = self._columns(self._parsed.lhs)
        self.covariates = self._columns(self._parsed.rhs)
        for name in self.columns if table is not None else ():
            require_column(table, name, "The formula")

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.outcome_columns, *self.covariates)

    @property
    def quantities(self) -> tuple[str, ...]:
        """The columns that are used other than as categories."""
        return tuple(self._quantities)

    def response(self, table: pd.DataFrame, ids: pd.Index, functions: Functions) -> Floats:
        columns = {name: numeric(require_column(table, name, "The formula"), ids) for name in self.outcome_columns}
        matrix = _evaluate(self._parsed.lhs, pd.DataFrame(columns), functions)
        if matrix.shape[1] != 1:
            raise InputError(f"The left of ~ must give one column of numbers, and {self.outcome} does not.")
        return matrix.to_numpy(float)[:, 0]

    def matrix(self, table: pd.DataFrame, ids: pd.Index, functions: Functions, like: Matrix | None = None) -> Matrix:
        """The terms' values. New rows are coded `like` the matrix of the fitted ones."""
        given = (require_column(table, name, "The formula").rename(name) for name in self.covariates)
        columns = {column.name: self._covariate(column.reset_index(drop=True), ids) for column in given}
        side = self._parsed.rhs if like is None else like.coding
        matrix = _evaluate(side, pd.DataFrame(columns, index=range(len(table))), functions)
        sources: list[frozenset[str]] = []
        for part in matrix.model_spec.structure:
            if not part.columns:
                raise InputError(f"The term {part.term} is constant: it has one category. Remove it from the formula.")
            sources += [frozenset(self._columns([part.term]))] * len(part.columns)
        terms = tuple(with_backticks(str(name)) for name in matrix.columns)
        return Matrix(matrix.to_numpy(float), terms, tuple(sources), matrix.model_spec)

    @property
    def terms(self) -> dict[str, frozenset[str]]:
        """The terms on the right but the intercept, as they would be written, with the factors of each."""
        factors = ([_written(factor) for factor in term.factors] for term in self._parsed.rhs if term != "1")
        return {":".join(names): frozenset(names) for names in factors}

    def with_terms(self, terms: Sequence[str]) -> str:
        """The text of this formula with only some of its `terms`."""
        start = (["1"] if not terms else []) if "1" in list(self._parsed.rhs) else ["0"]
        return f"{_written(self._parsed.lhs[0].factors[0])} ~ {' + '.join([*start, *terms])}"

    def _covariate(self, column: pd.Series, ids: pd.Index) -> Any:
        if column.name in self._quantities:
            if pd.api.types.is_datetime64_any_dtype(column):
                raise InputError(
                    f"Column {column.name!r} holds dates. Turn it into numbers, or write C({column.name})."
                )
            check_not_numbers_as_text(column, ids)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories()
        if not holds_numbers(column):
            return column.astype(object)
        # Integers overflow silently in products, but make better labels for categories.
        return as_floats(column) if column.name in self._quantities else column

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
            if isinstance(node, ast.Name):
                found.append(node.id)
                if not as_category:
                    self._quantities[node.id] = None
            elif isinstance(node, ast.Call):
                self.called.add(name := ast.unparse(node.func))
                for argument in (*node.args, *node.keywords):
                    visit(argument, as_category=name == "C")
            elif not isinstance(node, ast.Attribute):  # which can only be a constant
                with_text = any(isinstance(getattr(child, "value", 0), str) for child in ast.iter_child_nodes(node))
                for child in ast.iter_child_nodes(node):
                    visit(child, as_category=isinstance(node, ast.Compare) and with_text)

        visit(checked_tree(code, self._functions))
        return found


def _written(factor: Any) -> str:
    """Text that parses to this factor."""
    code = str(factor.expr)
    if factor.eval_method.value == "lookup":
        return code if code.isidentifier() else f"`{code}`"
    return with_backticks(code if isinstance(tree_of(code), ast.Call | ast.Constant) else f"{{{code}}}")


def _parse(text: str) -> _Sides:
    example = "Write it as 'count ~ poverty + np.log(income)', with `backticks` around a name that has spaces."
    if not isinstance(text, str):
        raise InputError(f"The formula must be text, not a {type(text).__name__}. {example}")
    try:
        parsed = formulaic.Formula(aliased(text))
    except Exception as error:  # formulaic lets out whatever Python's parser raises
        cause = with_backticks(str(error).partition("\n")[0])
        raise InputError(f"The formula {text!r} cannot be read: {cause} {example}") from None
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise InputError(f"The formula {text!r} needs an outcome, then ~, then its terms. {example}")
    if len(parsed.lhs) != 1 or len(parsed.lhs[0].factors) != 1:
        raise InputError(f"The formula {text!r} needs exactly one outcome on the left of ~. {example}")
    if len(parsed.rhs) == 0:
        raise InputError(f"The formula {text!r} has no terms. Write '~ 1' for an intercept alone.")
    return _Sides(*map(_with_own_names, sides))


def _with_own_names(side: Any) -> Any:
    def named(factor: Any) -> Any:
        is_name = factor.eval_method.value == "lookup"
        code = column_of(factor.expr) if is_name else with_backticks(factor.expr, everywhere=False)
        return factor if code == factor.expr else Factor(code, eval_method=factor.eval_method)

    return formulaic.SimpleFormula([Term(map(named, term.factors)) for term in side])


def _evaluate(side: Any, table: pd.DataFrame, functions: Functions) -> Any:
    # New rows may be fewer than the terms, whose number was checked on the fitted ones.
    bases = {} if isinstance(side, formulaic.ModelSpec) else {name: bounded(name) for name in BASES}
    context = {**bases, **functions, **{alias(name): column for name, column in table.items()}}
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # formulaic only warns when it blanks a value that is not among the levels given.
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            return side.get_model_matrix(table, context=context, na_action="ignore")
    except (
        formulaic.errors.FormulaicError,
        formulaic.errors.DataMismatchWarning,
        ValueError,
        TypeError,
    ) as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        raise InputError(f"The formula cannot be evaluated. {with_backticks(str(error).splitlines()[0])}") from None
