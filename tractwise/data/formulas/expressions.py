"""The Python within a formula: names in backticks, and the check that it does nothing but arithmetic.

A formula is saved with its fit, so it must never be able to run anything else. formulaic hands each factor to
`eval`, so the check is made on the very tree that formulaic will build.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Collection, Iterator

from formulaic.utils.code import sanitize_variable_names

from tractwise.errors import InputError, first_few, suggestion

_CONSTANTS = ("np.pi", "np.e")
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)
# The functions that make as many terms as they are asked for, and their leading arguments after the column.
BASES = {"poly": ("degree",), "bs": ("df", "knots", "degree"), "cr": ("df",), "cc": ("df",)}
SCALINGS = ("center", "scale", "standardize")
_R_CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.poly", "contr.SAS")
CONTRASTS = (*_R_CONTRASTS, "Treatment", "Sum", "Helmert", "Poly")  # patsy's names
# formulaic pastes the text of a call to one of these between double quotes, and runs the result.
_STATEFUL = (*SCALINGS, *BASES)
_PIECES = re.compile(r"""`(?P<name>[^`]+)`|(?P<text>'[^']*'|"[^"]*")|[^`'"]+""")
_ALIAS = re.compile(r"_column_((?:[0-9a-f]{2})+)_")
_LARGEST_POWER = 1000
_FRACTIONAL = re.compile(r"-?(np\.(pi|e)|(np\.)?(log\w*|exp|sqrt)\([^()]*\))")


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


def substituted(code: str) -> str:
    """Code that Python can parse, with an alias for every name in backticks."""
    return _PIECES.sub(lambda found: alias(found["name"]) if found["name"] else found[0], code)


def masked(text: str) -> str:
    """Text of the same length, in which each name in backticks and each string is one plain word."""
    return _PIECES.sub(lambda found: "_" * len(found[0]) if found["name"] or found["text"] else found[0], text)


def alias(name: str) -> str:
    return f"_column_{name.encode(errors='replace').hex()}_"


def column_of(word: str) -> str:
    """The name behind an alias. Any other word is its own name."""
    return bytes.fromhex(found[1]).decode(errors="replace") if (found := _ALIAS.fullmatch(word)) else word


def with_backticks(code: str, everywhere: bool = True) -> str:
    """Code with its aliases written out: all of them, or only those that formulaic can evaluate."""
    return _ALIAS.sub(lambda m: f"`{column_of(m[0])}`" if everywhere or _is_tame(column_of(m[0])) else m[0], code)


def tree_of(code: str) -> ast.expr:
    """With the columns' own names in its `Name` nodes, and with brackets after a contrast that lacks them."""
    quoted: dict[str, str] = {}
    try:
        tree = ast.parse(sanitize_variable_names(code, {}, quoted, template="_quoted_{}"), mode="eval").body
    except (SyntaxError, ValueError, IndexError) as error:
        raise InputError(f"The formula's term {code!r} cannot be read: {getattr(error, 'msg', error)}.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id) or column_of(node.id)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "C":
            node.args[1:2] = map(_called, node.args[1:2])
            for option in node.keywords:
                option.value = _called(option.value)
    return tree


def _called(node: ast.expr) -> ast.expr:
    return ast.Call(node, [], []) if ast.unparse(node) in CONTRASTS else node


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
            if name == "np.round":
                digits = [ast.unparse(getattr(own, "value", own) if own in node.keywords else own) for own in children]
                allowed = all(re.fullmatch(r"-?\d{1,3}", own) for own in digits[1:])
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


def repeated(node: ast.AST) -> Iterator[ast.AST]:
    """The operands that this node would repeat or pad, at any cost in memory, were they text or lists."""

    def operands(part: ast.AST) -> Iterator[ast.AST]:
        if isinstance(part, ast.Call) and ast.unparse(part.func) not in BASES:
            for argument in (*part.args, *(option.value for option in part.keywords)):
                yield from operands(argument)
        elif isinstance(part, ast.BinOp) and isinstance(part.op, ast.Add):
            yield from (*operands(part.left), *operands(part.right))
        else:
            yield part

    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Mod):
        yield from (*operands(node.left), *operands(node.right))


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
    for part in repeated(node):
        if isinstance(part, ast.List | ast.Tuple) or isinstance(getattr(part, "value", None), str | bytes):
            return False
    inner = [*ast.walk(node.left), *ast.walk(node.right)]
    if isinstance(node.op, ast.Pow) and not any(
        isinstance(part, ast.Name) and part.id not in ("I", "np") for part in inner
    ):
        exponent = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
        small = isinstance(value := getattr(exponent, "value", None), int | float) and value <= _LARGEST_POWER
        is_root = isinstance(exponent, ast.BinOp) and isinstance(exponent.op, ast.Div)
        is_float = is_root or bool(_FRACTIONAL.fullmatch(ast.unparse(exponent)))
        return (small or is_float) and not any(isinstance(part, ast.Pow) for part in inner)
    return not isinstance(node.op, ast.LShift)
