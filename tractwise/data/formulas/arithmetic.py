"""Arithmetic within a term, rewritten where NumPy would not read it as R and mathematics do."""

import ast
import re
from typing import Any

import numpy as np

from tractwise.data.formulas.expressions import masked, substituted, with_backticks
from tractwise.errors import InputError

_LOGIC = ast.BitAnd | ast.BitOr | ast.BitXor
_KEEP_TRUTH = ("I", "np.abs", "np.minimum", "np.maximum", "np.where", "np.clip")


def as_mathematics(code: str) -> str:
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
