"""Formulas: parsed by formulaic, and held to arithmetic, column names and a list of functions.

A formula is saved with its fit, so it must never be able to run anything else.
"""

import ast
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.columns import as_floats, check_not_numbers_as_text, holds_numbers, numeric
from tractwise.data.ids import require_column
from tractwise.errors import InputError, first_few, suggestion

type Functions = Mapping[str, Callable[..., Any]]

_NUMPY = "log log1p log2 log10 exp expm1 sqrt cbrt square power abs sign minimum maximum clip where floor ceil"
_NUMPY += " round sin cos tan tanh arcsinh arcsin"
_FORMULAIC = "I C log log2 log10 exp center scale standardize poly bs cr cc Treatment contr.treatment contr.sum"
_FUNCTIONS = (*_FORMULAIC.split(), *(f"np.{name}" for name in _NUMPY.split()))
_CONSTANTS = ("np.pi", "np.e")
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)


class Matrix(NamedTuple):
    values: Floats
    terms: tuple[str, ...]
    sources: tuple[frozenset[str], ...]  # the data's columns behind each term
    coding: Any = None  # the categories, centres and knots that were found, for use on new rows


class Formula:
    """A formula checked against a table. `extra` names the functions that its model adds."""

    def __init__(self, text: str, table: pd.DataFrame, extra: tuple[str, ...]) -> None:
        self._functions = (*extra, *_FUNCTIONS)
        self._quantities: dict[str, None] = {}  # the columns that are used outside C()
        self.called: set[str] = set()
        self._parsed = _parse(text)
        self.outcome = str(self._parsed.lhs[0].factors[0].expr)
        self.outcome_columns = self._columns(self._parsed.lhs)
        self.covariates = self._columns(self._parsed.rhs)
        for name in (*self.outcome_columns, *self.covariates):
            require_column(table, name, "The formula")

    def response(self, table: pd.DataFrame, ids: pd.Index, functions: Functions) -> Floats:
        columns = {name: numeric(table[name], ids) for name in self.outcome_columns}
        matrix = _evaluate(self._parsed.lhs, pd.DataFrame(columns), functions)
        if matrix.shape[1] != 1:
            raise InputError(f"The left of ~ must give one column of numbers, and {self.outcome} does not.")
        return matrix.to_numpy(float)[:, 0]

    def matrix(self, table: pd.DataFrame, ids: pd.Index, functions: Functions, like: Matrix | None = None) -> Matrix:
        """The terms' values. New rows are coded `like` the matrix of the fitted ones."""
        for name in self.covariates:
            require_column(table, name, "The formula")
        columns = {name: self._covariate(table[name].reset_index(drop=True), ids) for name in self.covariates}
        side = self._parsed.rhs if like is None else like.coding
        matrix = _evaluate(side, pd.DataFrame(columns, index=range(len(table))), functions)
        sources: list[frozenset[str]] = []
        for part in matrix.model_spec.structure:
            if not part.columns:
                raise InputError(f"The term {part.term} is constant: it has one category. Remove it from the formula.")
            sources += [frozenset(self._columns([part.term]))] * len(part.columns)
        return Matrix(matrix.to_numpy(float), tuple(map(str, matrix.columns)), tuple(sources), matrix.model_spec)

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
        quoted = {f"_quoted_{k}": name for k, name in enumerate(re.findall(r"`([^`]*)`", code))}
        aliases = iter(quoted)
        found: list[str] = []

        def visit(node: ast.AST, as_category: bool = False) -> None:
            if isinstance(node, ast.Name):
                found.append(quoted.get(node.id, node.id))
                if not as_category:
                    self._quantities[found[-1]] = None
            elif isinstance(node, ast.Call):
                name = self._allowed(ast.unparse(node.func))
                for argument in (*node.args, *node.keywords):
                    visit(argument, as_category=name == "C")
            elif isinstance(node, _SYNTAX + _OPERATORS):
                with_text = any(isinstance(getattr(child, "value", 0), str) for child in ast.iter_child_nodes(node))
                for child in ast.iter_child_nodes(node):
                    visit(child, as_category=isinstance(node, ast.Compare) and with_text)
            elif ast.unparse(node) not in _CONSTANTS:
                raise InputError(f"A formula cannot hold {code!r}. Compute it as a column of the data first.")

        try:
            visit(ast.parse(re.sub(r"`[^`]*`", lambda _: next(aliases), code).strip(), mode="eval").body)
        except SyntaxError as error:
            raise InputError(f"The formula's term {code!r} cannot be read: {error.msg}.") from None
        return found

    def _allowed(self, name: str) -> str:
        if name not in self._functions:
            raise InputError(
                f"A formula cannot call {name}().{suggestion(name, self._functions)} Compute it as a column of "
                f"the data first, or use one of {first_few(self._functions, 99)}."
            )
        self.called.add(name)
        return name


def _written(factor: Any) -> str:
    """Text that parses to this factor."""
    code = str(factor.expr)
    if factor.eval_method.value == "lookup":
        return code if code.isidentifier() else f"`{code}`"
    is_call = isinstance(ast.parse(re.sub(r"`[^`]*`", "_", code).strip(), mode="eval").body, ast.Call | ast.Constant)
    return code if is_call else f"{{{code}}}"


def _parse(text: str) -> Any:
    example = "Write it as 'count ~ poverty + np.log(income)', with `backticks` around a name that has spaces."
    if not isinstance(text, str):
        raise InputError(f"The formula must be text, not a {type(text).__name__}. {example}")
    try:
        parsed = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise InputError(f"The formula {text!r} cannot be read: {str(error).splitlines()[0]} {example}") from None
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise InputError(f"The formula {text!r} needs an outcome, then ~, then its terms. {example}")
    if len(parsed.lhs) != 1 or len(parsed.lhs[0].factors) != 1:
        raise InputError(f"The formula {text!r} needs exactly one outcome on the left of ~. {example}")
    if len(parsed.rhs) == 0:
        raise InputError(f"The formula {text!r} has no terms. Write '~ 1' for an intercept alone.")
    return parsed


def _evaluate(side: Any, table: pd.DataFrame, functions: Functions) -> Any:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # formulaic only warns when it blanks a value that is not among the levels given.
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            return side.get_model_matrix(table, context=dict(functions), na_action="ignore")
    except (
        formulaic.errors.FormulaicError,
        formulaic.errors.DataMismatchWarning,
        ValueError,
        TypeError,
    ) as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        raise InputError(f"The formula cannot be evaluated. {str(error).splitlines()[0]}") from None
