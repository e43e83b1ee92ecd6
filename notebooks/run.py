"""Run the notebooks from top to bottom, and store their output unless asked only to check them."""

import argparse
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
COMPILING = re.compile(r"Compiling .* happens once\.\s*")  # which only a machine's first run says


def run(path: Path, store: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=1800, record_timing=False, resources={"metadata": {"path": FOLDER}}).execute()
    if store:
        for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
            cell.outputs = [output for output in cell.outputs if not COMPILING.fullmatch(output.get("text", ""))]
        # A warning would be stored with this machine's paths, and its cause belongs in the text.
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
        if warnings := [output.text for output in outputs if output.get("name") == "stderr"]:
            print(f"{path.name} is not stored, because it warns:", *warnings, sep="\n", file=sys.stderr)
            sys.exit(1)
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="the default is all")
    parser.add_argument("--check", action="store_true", help="leave the stored output as it is")
    options = parser.parse_args()
    for notebook_path in options.notebooks or sorted(FOLDER.glob("*.ipynb")):
        print(notebook_path.name, flush=True)
        run(notebook_path, store=not options.check)
