import ast
import graphlib
from pathlib import Path

from public import listing

import tractwise as tw

PACKAGE = Path(tw.__file__).parent
# Each part may import only those before it.
LAYERS = [
    "arrays",
    "errors",
    "linalg",
    "data",
    "weights",
    "diagnostics",
    "inference",
    "report",
    "results",
    "models",
    "cli",
]


def imports(node):
    """The modules that a file imports when it runs."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return set()
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names}
    if isinstance(node, ast.ImportFrom):
        return {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return set().union(*map(imports, ast.iter_child_nodes(node)))


MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): imports(ast.parse(path.read_text()))
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or not path.name.startswith("__")
}


def test_imports_point_one_way():
    for module, imported in MODULES.items():
        for name in imported & MODULES.keys():
            assert LAYERS.index(name.split(".")[1]) <= LAYERS.index(module.split(".")[1]), f"{module} imports {name}"
    graphlib.TopologicalSorter(MODULES).prepare()


def test_engines_know_nothing_of_tables():
    for module, imported in MODULES.items():
        if module.split(".")[1] in ("linalg", "inference"):
            assert not [
                name for name in imported if name.startswith(("pandas", "tractwise.data", "tractwise.weights"))
            ], module


def test_the_public_interface():
    """Its names, members, arguments and flags are a promise: add to them deliberately, and never take one away."""
    assert listing().splitlines() == Path(__file__).with_name("public.txt").read_text("utf-8").splitlines()
    assert all(getattr(tw, name).__name__.endswith(name) for name in tw.__all__)
