"""The two calls to formulaic, which parse a formula and evaluate it, with its faults put into the user's words."""

import ast
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from tractwise.arrays import Floats
from tractwise.data import limits
from tractwise.data.formulas.expressions import alias, aliased, column_of, tree_of, with_backticks
from tractwise.data.formulas.operators import Operators
from tractwise.data.formulas.transforms import learning_transforms, rank
from tractwise.errors import InputError

_EXAMPLE = "Write it as 'count ~ poverty + np.log(income)', with `backticks` around a name that has spaces."
_ONLY_BLANKS = r".*: \{((nan|None|<NA>|NaT|np\.float\d+\(nan\))(, )?)+\}\."


class Parsed(NamedTuple):
    lhs: Any
    rhs: Any  # without the offsets
    offsets: list[str]  # the code within each


def check_text(text: Any) -> None:
    if not isinstance(text, str):
        raise InputError(f"The formula must be text, not a {type(text).__name__}. {_EXAMPLE}")
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(f"The formula has {len(text):,} characters, and the limit is {limits.FORMULA_LENGTH:,}.")


def parse(text: str, operators: Operators) -> Parsed:
    check_text(text)
    try:
        parsed = formulaic.Formula(aliased(text), _parser=operators.parser)
    except InputError:
        raise
    except Exception as error:  # formulaic lets out whatever Python's parser raises
        cause = with_backticks(str(error).partition("\n")[0])
        if "scal" in cause:  # its tip would not give what was meant
            cause = "A number cannot stand among the terms. Put arithmetic within I(), as in I(income / 1000)."
        raise InputError(f"The formula {text!r} cannot be read: {cause} {_EXAMPLE}") from None
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise InputError(f"The formula {text!r} needs an outcome, then ~, then its terms. {_EXAMPLE}")
    if len(parsed.lhs) != 1 or len(parsed.lhs[0].factors) != 1:
        raise InputError(f"The formula {text!r} needs exactly one outcome on the left of ~. {_EXAMPLE}")
    lhs, rhs = ([Term(map(_with_own_names, term.factors)) for term in side] for side in (parsed.lhs, parsed.rhs))
    offsets = {term: code for term in rhs if (code := _within_offset(term))}
    if len(rhs) == len(offsets):
        raise InputError(f"The formula {text!r} has no terms. Write '~ 1' for an intercept alone.")
    terms = [term for term in rhs if term not in offsets]
    return Parsed(formulaic.SimpleFormula(lhs), formulaic.SimpleFormula(terms), list(offsets.values()))


def _with_own_names(factor: Any) -> Any:
    is_name = factor.eval_method.value == "lookup"
    code = column_of(factor.expr) if is_name else with_backticks(factor.expr, everywhere=False)
    return factor if code == factor.expr else Factor(code, eval_method=factor.eval_method)


def _within_offset(term: Any) -> str | None:
    factor, *others = term.factors
    if others or factor.eval_method.value != "python" or not factor.expr.startswith("offset("):
        return None
    call = tree_of(factor.expr)
    is_whole = isinstance(call, ast.Call) and len(call.args) == 1 and not call.keywords
    return str(factor.expr)[len("offset(") : -1] if is_whole else None


def evaluate(side: Any, table: pd.DataFrame, functions: Mapping[str, Any], centred: bool = False) -> tuple[Floats, Any]:
    """The values of one side's terms, and formulaic's record of how it coded them, which can be the next `side`."""
    own = {} if isinstance(side, formulaic.ModelSpec) else learning_transforms(centred)
    context = {**own, **functions, **{alias(name): column for name, column in table.items()}}
    mismatch = formulaic.errors.DataMismatchWarning
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # formulaic only warns when it blanks a value that is not among the levels. A blank is in no category.
            warnings.simplefilter("error", mismatch)
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            if table.isna().any(axis=None):
                warnings.filterwarnings("ignore", _ONLY_BLANKS, mismatch)
            matrix = side.get_model_matrix(table, context=context, na_action="ignore")
            return matrix.to_numpy(float), matrix.model_spec
    except MemoryError:
        raise
    except Exception as error:  # a term can be any arithmetic on any column
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        cause = with_backticks(str(error).partition("\n")[0])
        raise InputError(f"The formula cannot be evaluated. {cause}") from None


def with_centring(side: Any, table: pd.DataFrame, functions: Mapping[str, Any], plain: tuple[Floats, Any]) -> Any:
    """What `evaluate` gave or, if a spline's constant repeats another term, such as the intercept, with it centred."""
    if not (repeats := plain[0].shape[1] - rank(plain[0])):
        return plain
    centred = evaluate(side, table, functions, centred=True)
    return centred if centred[0].shape[1] - rank(centred[0]) < repeats else plain
