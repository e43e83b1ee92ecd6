"""A user's formula, rewritten so that no term vanishes or changes its meaning.

Arithmetic within a term is rewritten where NumPy would not read it as R and mathematics do. This is done once, as a
model is made. The model keeps and saves the result, which formulaic reads as it stands.
"""

import ast
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tractwise.data.column_names import find_column
from tractwise.data.columns import holds_numbers
from tractwise.data.formulas.expressions import masked, substituted, with_backticks
from tractwise.data.formulas.formula import Formula
from tractwise.data.formulas.formulaic_calls import check_text
from tractwise.data.formulas.operators import written
from tractwise.data.ids import require_column
from tractwise.errors import InputError, warn_of

_FACTOR = re.compile(r"(?<![\w.])(?:[^\W\d][\w.]*\(?)|\{")
_EXPONENT = re.compile(r"\s*(?:\^|\*\*)\s*(-?[\d.]+|\([-\d./ ]+\))(?![\w.]|\s*(\^|\*\*))")
_LOGIC = ast.BitAnd | ast.BitOr | ast.BitXor
_KEEP_TRUTH = ("I", "np.abs", "np.minimum", "np.maximum", "np.where", "np.clip")


def as_meant(text: str, tables: Sequence[Any], extra: tuple[str, ...]) -> tuple[str, list[str]]:
    """The formula to fit, and notes on how it was read. `tables` hold its columns, and `extra` is as in `Formula`."""
    check_text(text)
    frames = [table for table in tables if isinstance(table, pd.DataFrame)]
    meant, (quoted, signed) = _with_arithmetic(text), _with_names_quoted(text, frames)
    try:
        doubts = _doubts(Formula(meant, None, extra), frames, must_exist=bool(signed))
        doubts += [
            f"{name} in the formula is not taken as the column of that name. To use the column, write `{name}`."
            for name in signed
        ]
    except InputError:
        if not signed:
            raise
        meant = _with_arithmetic(quoted)
        doubts = _doubts(Formula(meant, None, extra), frames, must_exist=False)
    warn_of(doubts)
    return meant, [f"The formula '{text}' was read as '{meant}'."] * (meant != text) + doubts


def _doubts(formula: Formula, tables: list[pd.DataFrame], must_exist: bool) -> list[str]:
    def column(name: str) -> pd.Series | None:
        return next((table[own] for table in tables if (own := find_column(table, name)) is not None), None)

    def is_quantity(code: str) -> bool:
        own = column(code.strip("`"))
        return not code.startswith(("C(", "I(")) if own is None else holds_numbers(own) and own.nunique() > 2

    formula.operators.check_nothing_lost(formula.has_intercept)
    for name in formula.columns if must_exist else ():
        if column(name) is None and not any(name in table.index.names for table in tables):
            require_column(tables[0], name, "The formula")
    doubts = []
    for symbol, left, right in formula.operators.applied:
        a, b = written(left), written(right)
        numbers = [own.expr for term in (*left, *right) for own in term.factors if own.eval_method.value == "literal"]
        if symbol == ":" and (number := next((own for own in numbers if own != "1"), None)):
            doubts.append(f"{a}:{b} multiplies a term by {number}. For a column of that name, write `{number}`.")
        if symbol == "/" and all(is_quantity(written([term])) for term in left):
            a, b = (f"({side})" if " + " in side else side for side in (a, b))
            doubts.append(
                f"In a formula, {a}/{b} means {a} and its interaction with {b}. For a ratio, write I({a}/{b})."
            )
    return doubts


def _with_names_quoted(text: str, tables: list[pd.DataFrame]) -> tuple[str, list[str]]:
    """With backticks around each column's name that would be split at a sign, as pop-density would; and those names."""
    text, found = unicodedata.normalize("NFC", text), []
    names = {unicodedata.normalize("NFC", str(name)).strip() for table in tables for name in table.columns}
    for name in sorted(names, key=lambda name: (-len(name), name)):
        if re.search(r"[-+*/:^]", name) and re.search(r"\w", name) and "`" not in name:
            places = list(re.finditer(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", masked(text), re.IGNORECASE))
            for place in reversed(places):
                text = f"{text[: place.start()]}`{place[0]}`{text[place.end() :]}"
            found += [name] * bool(places)
    return text, found


def _with_arithmetic(text: str) -> str:
    """With x^2 as I(x**2), and the code of each term as mathematics reads it."""
    pieces, done, mask = [], 0, masked(text)
    for start, end in _factors(mask):
        if start < done:
            continue
        factor = inner = text[start:end]
        if mask[end - 1] == "}":
            code = _as_mathematics(factor[1:-1])
            factor, inner = f"{{{code}}}", f"({code})"
        elif mask[end - 1] == ")":
            factor = inner = _as_mathematics(factor)
        if (power := _EXPONENT.match(mask, end)) and power[1] != "1":
            factor, end = f"I({inner}**{power[1]})", power.end()
        pieces += [text[done:start], factor]
        done = end
    return "".join([*pieces, text[done:]])


def _factors(mask: str) -> Iterator[tuple[int, int]]:
    """Where each name, call and piece of code in braces starts and ends."""
    end = 0
    while found := _FACTOR.search(mask, end):
        end, depth = found.end(), int(found[0][-1] in "({")
        while depth and end < len(mask):
            depth, end = depth + (mask[end] in "({") - (mask[end] in ")}"), end + 1
        yield found.start(), end


def _as_mathematics(code: str) -> str:
    """The code of one term, or other code if that is needed to give what it says."""
    plain = substituted(code).strip()
    try:
        tree = ast.parse(plain, mode="eval")
        before = ast.dump(tree)
        if not all(map(_is_truth, (node for node in ast.walk(tree) if _is_operation(node, ast.BitXor)))):
            # In the text, since Python binds its own ^ more loosely than a sum.
            carets = {found.start() for found in re.finditer(r"\^", masked(plain))}
            tree = ast.parse("".join("**" if k in carets else sign for k, sign in enumerate(plain)), mode="eval")
        tree = _Rewriter().visit(tree)
        return code if ast.dump(tree) == before else with_backticks(ast.unparse(tree))
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError):  # the formula's parser has the words for these
        return code


class _Rewriter(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """To NumPy, True + True is True."""
        self.generic_visit(node)
        if not isinstance(node.op, _LOGIC | ast.Mult) and _is_truth(node.left) and _is_truth(node.right):
            node.left = _as_number(node.left)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        """To pandas, -True is False."""
        self.generic_visit(node)
        if isinstance(node.op, ast.USub) and _is_truth(node.operand):
            node.operand = _as_number(node.operand)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        parts = [node.left, *node.comparators]
        if len(parts) > 2 or any(_is_operation(part, _LOGIC) and not _is_truth(part) for part in parts):
            raise InputError(
                f"The formula cannot read {with_backticks(ast.unparse(node))!r}. "
                "Put brackets around each comparison, as in I((a > 1) & (b < 2))."
            )
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = ast.unparse(node.func)
        if name == "C":  # the one contrast that formulaic takes only with its brackets
            node.args[1:] = [ast.Call(own, [], []) if ast.unparse(own) == "Treatment" else own for own in node.args[1:]]
        function = getattr(np, name.removeprefix("np."), None)
        if not isinstance(function, np.ufunc):
            return node
        more = [*node.args[function.nin :], *(keyword.value for keyword in node.keywords)]
        if function is np.log and node.args and len(more) == 1 and all(own.arg == "base" for own in node.keywords):
            return ast.parse(
                f"I({name}({ast.unparse(node.args[0])}) / {name}({ast.unparse(more[0])}))", mode="eval"
            ).body
        if more:  # NumPy would take it for a place to write the result
            raise InputError(
                f"{name}() takes {'one argument' if function.nin == 1 else 'two arguments'}, and the formula has "
                f"{with_backticks(ast.unparse(node))}. Nest the calls, or compute it as a column of the data first."
            )
        if name not in _KEEP_TRUTH and node.args and all(map(_is_truth, node.args)):  # or it keeps three digits
            node.args[0] = _as_number(node.args[0])
        if function is np.power and node.args and isinstance(getattr(node.args[0], "value", None), int):
            node.args[0] = _as_number(node.args[0]) if isinstance(node.args[-1], ast.Constant) else node.args[0]
        return node


def _is_operation(node: ast.AST, kinds: Any) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, kinds)


def _is_truth(node: ast.AST) -> bool:
    """Whether NumPy holds this as True and False. A column of those is made numbers before it is used."""
    if isinstance(node, ast.BinOp):
        return isinstance(node.op, _LOGIC | ast.Mult) and _is_truth(node.left) and _is_truth(node.right)
    if isinstance(node, ast.UnaryOp):
        return _is_truth(node.operand)
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) in _KEEP_TRUTH and all(map(_is_truth, node.args))
    return isinstance(node, ast.Compare) or (isinstance(node, ast.Constant) and isinstance(node.value, bool))


def _as_number(node: ast.expr) -> ast.expr:
    return ast.BinOp(ast.Constant(1.0), ast.Mult(), node)
