"""The package's shape: imports run one way, private names stay at home, and the public ones stay as they are."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import tractwise as tw
from tests.public import listing

ROOT = Path(tw.__file__).parent
# Each package may import only itself and those in an earlier row.
LAYERS = [
    ["errors", "arrays"],
    ["linalg"],
    ["data"],
    ["weights"],
    ["diagnostics"],
    ["inference"],
    ["report"],
    ["storage"],
    ["models.common"],
    ["models.families"],
    ["models.effects"],
    ["models.regression", "models.panel", "models.gce"],
    ["analysis"],
    ["cli"],
]
ROW = {package: row for row, packages in enumerate(LAYERS) for package in packages}
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if path.parent != ROOT or not path.name.startswith("__")
}
TREES = {module: ast.parse(path.read_text("utf-8")) for module, path in PATHS.items() if module != "models"}
STANDARD = {"_getvalue", "_replace", "_asdict", "_fields", "_exit"}  # public in Python or in Numba


def package_of(module):
    return ".".join(module.split(".")[: 2 if module.startswith("models.") else 1])


def imported_by(tree):
    """Every import counts: at the top, within a function, or for types alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield (whole, "") if whole.removeprefix("tractwise.") in PATHS else (node.module, alias.name)


IMPORTS = {
    module: {source.removeprefix("tractwise.") for source, _ in imported_by(tree) if source.startswith("tractwise.")}
    for module, tree in TREES.items()
}


def test_imports_point_one_way():
    wrong = [
        f"{module} imports {other}"
        for module, others in IMPORTS.items()
        for other in others
        if package_of(other) != package_of(module) and ROW[package_of(other)] >= ROW[package_of(module)]
    ]
    assert not wrong


def test_there_is_no_circle_among_files_or_folders():
    graphlib.TopologicalSorter(IMPORTS).prepare()
    folders = defaultdict(set)
    for module, others in IMPORTS.items():
        folders[PATHS[module].parent] |= {PATHS[other].parent for other in others} - {PATHS[module].parent}
    graphlib.TopologicalSorter(folders).prepare()


def test_nothing_reads_another_packages_private_names():
    """A class may use what it inherits. Any other private name must be one that its own package defines."""
    defined, read = defaultdict(set), []
    for module, tree in TREES.items():
        own = defined[package_of(module)]
        read += [(module, name) for source, name in imported_by(tree) if source.startswith("tractwise.")]
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                own.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                own.add(node.id)
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                own.add(node.attr)
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls", "super()"):
                read.append((module, node.attr))
    private = {(module, name) for module, name in read if name[:1] == "_" and name[:2] != "__"}
    assert not sorted(pair for pair in private if pair[1] not in defined[package_of(pair[0])] | STANDARD)


def test_a_fit_needs_nothing_private_of_its_model():
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value).endswith(".model"):
                assert not node.attr.startswith("_"), module


def test_engines_know_nothing_of_tables():
    for module, tree in TREES.items():
        if package_of(module) in ("linalg", "inference"):
            sources = [source for source, _ in imported_by(tree)]
            assert not [s for s in sources if s.startswith(("pandas", "tractwise.data", "tractwise.weights"))], module


def test_the_public_interface():
    """Its names, members, arguments and flags are a promise: add to them deliberately, and never take one away."""
    assert listing().splitlines() == Path(__file__).with_name("public.txt").read_text("utf-8").splitlines()
    assert all(getattr(tw, name).__name__.endswith(name) for name in tw.__all__)
