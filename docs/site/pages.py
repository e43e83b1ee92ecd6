"""The manual's sources, each read as a notebook: a page's `python` and `bash` blocks become its code cells."""

import re
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)\n```$", re.M | re.S)
METADATA = {
    "kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"},
    "language_info": {"name": "python", "pygments_lexer": "python3"},
}


def sources() -> list[Path]:
    """The notebooks come first, since they take longest to run."""
    return [*sorted(ROOT.glob("notebooks/*.ipynb"), reverse=True), *sorted(ROOT.glob("docs/*.md")), ROOT / "README.md"]


def read(path: Path) -> NotebookNode:
    if path.suffix == ".ipynb":
        return nbformat.read(path, as_version=4)
    text, cells, start = path.read_text("utf-8"), [], 0
    for block in BLOCK.finditer(text):
        if block[1] == "python":
            cells += [new_markdown_cell(text[start : block.start()]), new_code_cell(block[2])]
            start = block.end()
        elif commands := re.findall(r"^tractwise .*", block[2].replace("\\\n", " "), re.M):
            hidden = new_code_cell(f"_shell({commands!r})", metadata={"tags": ["remove-input"]})
            cells += [new_markdown_cell(text[start : block.end()]), hidden]
            start = block.end()
    return new_notebook(cells=[*cells, new_markdown_cell(text[start:])], metadata=METADATA)


def code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if cell.cell_type == "code"]
