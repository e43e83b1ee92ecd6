"""The Python within a formula: names in backticks, and the check that it does nothing but arithmetic.

A formula is saved with its fit, so it must never be able to run anything else. formulaic hands each factor to
`eval`, so the check is made on the very tree that formulaic will build.
"""

import ast
import functools
import keyword
import numbers
import re
import unicodedata
from collections.abc import Callable, Collection
from typing import Any

from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from tractwise.data import limits
from tractwise.errors import InputError, counted, first_few, suggestion

_CONSTANTS = ("np.pi", "np.e")
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)
# The functions that make as many terms as they are asked for, and their leading arguments after the column.
BASES = {"poly": ("degree",), "bs": ("df", "knots", "degree"), "cr": ("df",), "cc": ("df",)}
# formulaic pastes the text of a call to one of these between double quotes, and runs the result.
_STATEFUL = ("center", "scale", "standardize", *BASES)
_PIECES = re.compile(r"""`(?P<name>[^`]+)`|(?P<text>'[^']*'|"[^"]*")|[^`'"]+""")
_ALIAS = re.compile(r"_column_((?:[0-9a-f]{2})+)_")
_LARGEST_POWER = 1000


def aliased(text: str) -> str:
    """A formula with a plain word for each name in backticks, many of which formulaic's parser would garble."""

    def piece(found: re.Match[str]) -> str:
        name = found["name"]
        if name is None:
            return found[0] if found["text"] else unicodedata.normalize("NFC", found[0])
        if name.isidentifier() and _is_tame(name):
            return name if re.search(rf"\w{name}|{name}\w|{name}[.(]", text) else found[0]
        return f" {alias(name)} "

    return _PIECES.sub(piece, text)


def alias(name: str) -> str:
    return f"_column_{name.encode(errors='replace').hex()}_"


def column_of(word: str) -> str:
    """The name behind an alias. Any other word is its own name."""
    return bytes.fromhex(found[1]).decode(errors="replace") if (found := _ALIAS.fullmatch(word)) else word


def with_backticks(code: str, everywhere: bool = True) -> str:
    """Code with its aliases written out: all of them, or only those that formulaic can evaluate."""
    return _ALIAS.sub(lambda m: f"`{column_of(m[0])}`" if everywhere or _is_tame(column_of(m[0])) else m[0], code)


def tree_of(code: str) -> ast.expr:
    """With the columns' own names in its `Name` nodes."""
    quoted: dict[str, str] = {}
    try:
        tree = ast.parse(sanitize_variable_names(code, {}, quoted, template="_quoted_{}"), mode="eval").body
    except (SyntaxError, ValueError, IndexError) as error:
        raise InputError(f"The formula's term {code!r} cannot be read: {getattr(error, 'msg', error)}.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id) or column_of(node.id)
    return tree


def checked_tree(code: str, functions: Collection[str]) -> ast.expr:
    """`tree_of`, once the code is known to hold only arithmetic, names and calls to these functions."""

    def visit(node: ast.AST) -> None:
        if isinstance(node, ast.Call):
            name, children = ast.unparse(node.func), [*node.args, *node.keywords]
            if name not in functions:
                raise InputError(
                    f"A formula cannot call {name}().{suggestion(name, functions)} Compute it as a column of "
                    f"the data first, or use one of {first_few(functions, 99)}."
                )
            constants = (part for part in ast.walk(node) if isinstance(part, ast.Constant))
            allowed = name not in _STATEFUL or not any('"' in ast.unparse(part) for part in constants)
        elif isinstance(node, (ast.Name, *_SYNTAX, *_OPERATORS)):
            allowed, children = _is_modest(node), list(ast.iter_child_nodes(node))
        else:
            allowed, children = ast.unparse(node) in _CONSTANTS, []
        if not allowed:
            raise InputError(
                f"A formula cannot hold {with_backticks(code)!r}. Compute it as a column of the data first."
            )
        for child in children:
            visit(child)

    visit(tree := tree_of(code))
    return tree


def bounded(name: str) -> Callable[..., Any]:
    """One of formulaic's `BASES`, which refuses more terms than the rows could fit or the memory hold."""
    basis = TRANSFORMS[name]

    @functools.wraps(basis)  # which keeps it a function that remembers its knots
    def checked(values: Any, /, *arguments: Any, **options: Any) -> Any:
        given = dict(zip(BASES[name], arguments, strict=False)) | options
        terms = max((given[key] for key in ("degree", "df") if isinstance(given.get(key), numbers.Real)), default=0)
        if terms > (rows := len(values)):
            raise InputError(
                f"{name}() is asked for {terms:,} terms, and there are only {counted(rows, 'row')} to fit them. "
                "Use a lower degree or df."
            )
        limits.check_terms(rows, terms, f"They come from {name}(). Use a lower degree or df.")
        return basis(values, *arguments, **options)

    return checked


def _is_tame(name: str) -> bool:
    """Whether the word that formulaic makes of a name is one that Python reads back unchanged."""
    word = "_" + re.sub(r"\W", "_", name)
    plain = word.isidentifier() and unicodedata.is_normalized("NFKC", word) and not re.search(r"""['"\\`]""", name)
    return plain and not keyword.iskeyword(name) and (word[1:] == name or not name.isidentifier())


def _is_modest(node: ast.AST) -> bool:
    """False for formulaic's private arguments, and for arithmetic on constants that might never end."""
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    if not isinstance(node, ast.BinOp):
        return True
    inner = [*ast.walk(node.left), *ast.walk(node.right)]
    if isinstance(node.op, ast.Pow) and not any(isinstance(part, ast.Name) and part.id != "I" for part in inner):
        exponent = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
        small = isinstance(value := getattr(exponent, "value", None), int | float) and value <= _LARGEST_POWER
        is_root = isinstance(exponent, ast.BinOp) and isinstance(exponent.op, ast.Div)
        return (small or is_root) and not any(isinstance(part, ast.Pow) for part in inner)
    return not isinstance(node.op, ast.LShift)
