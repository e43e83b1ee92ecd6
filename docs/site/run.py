"""Run pages of the manual, each in a new process and an empty folder, and print what their blocks give.

A page's output is kept in build/pages, with its plots, until its code, the package or the libraries change.
"""

import argparse
import base64
import hashlib
import json
import re
import shutil
import sys
import tempfile
import time
from functools import cache
from importlib.metadata import distributions
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat import NotebookNode

from docs.site.pages import ROOT, code_cells, read

KEPT = ROOT / "build" / "pages"
PRELUDE = Path(__file__).with_name("prelude.py")
COMPILING = re.compile(r"Compiling .* happens once\.\s*")  # which only a machine's first run says
PLOT_OBJECT = re.compile(r"<(Axes|Figure|matplotlib\.|arviz_plots\.)")


class PageError(Exception):
    """A block raised an error, or gave a fit that did not converge."""


def with_output(path: Path, run: bool = True) -> NotebookNode:
    """The page with its blocks' output. Unless it may `run`, that is the last output of the same code, if any."""
    notebook = read(path)
    cells, record = code_cells(notebook), KEPT / path.stem / "output.json"
    code = [cell.source for cell in cells]
    kept = json.loads(record.read_text("utf-8")) if record.exists() else {}
    if code and run and (kept.get("code"), kept.get("software")) != (code, _software()):
        started = time.perf_counter()
        kept = {"code": code, "software": _software(), "outputs": _execute(code, path.name)}
        _keep(kept, record)
        print(f"{path.name} ran in {time.perf_counter() - started:.0f} s", flush=True)
    if kept.get("code") == code:
        for cell, outputs in zip(cells, kept["outputs"], strict=True):
            cell.outputs = nbformat.from_dict(outputs)
    return notebook


@cache
def _software() -> str:
    files = [PRELUDE, Path(__file__), *sorted((ROOT / "tractwise").rglob("*.*"))]
    versions = sorted(f"{each.name} {each.version}" for each in distributions())
    contents = b"".join(file.read_bytes() for file in files if "__pycache__" not in file.parts)
    return hashlib.sha256(contents + repr(versions).encode()).hexdigest()


def _execute(code: list[str], name: str) -> list[list[NotebookNode]]:
    cells = [nbformat.v4.new_code_cell(source) for source in (PRELUDE.read_text("utf-8"), *code)]
    with tempfile.TemporaryDirectory() as folder:
        options = {"timeout": 1800, "coalesce_streams": True, "resources": {"metadata": {"path": folder}}}
        notebook = nbformat.v4.new_notebook(cells=cells)
        try:
            NotebookClient(notebook, extra_arguments=["--log-level=ERROR", "--colors=nocolor"], **options).execute()
        except CellExecutionError as error:
            raise PageError(f"{name}: {error}") from None
    for cell in notebook.cells:
        told = "".join(output.text for output in cell.outputs if output.get("name") == "stderr")
        # A Pareto k near its limit falls on either side by chance, and says nothing against the fit.
        if (
            "ConvergenceWarning" in told.replace("ConvergenceWarning: Pareto k", "")
            and "ConvergenceWarning" not in cell.source
        ):
            raise PageError(f"{name}: this block's fit did not converge.\n{cell.source}\n{told}")
    return [_shown(cell.outputs) for cell in notebook.cells[1:]]


def _shown(outputs: list[NotebookNode]) -> list[NotebookNode]:
    """Without the news of compiling, and without the object that a plotting function returns beside its picture."""
    drawn = any(output.output_type == "display_data" for output in outputs)
    for output in outputs:
        if output.output_type == "stream":
            output.text = COMPILING.sub("", output.text)
        elif drawn and output.output_type == "execute_result" and PLOT_OBJECT.search(output.data["text/plain"]):
            output.data = {}
    return [output for output in outputs if output.get("text") or output.get("data")]


def _keep(kept: dict, record: Path) -> None:
    shutil.rmtree(record.parent, ignore_errors=True)
    record.parent.mkdir(parents=True)
    plots = (output.get("data", {}).get("image/png") for outputs in kept["outputs"] for output in outputs)
    for number, plot in enumerate(filter(None, plots), 1):
        record.with_name(f"{number}.png").write_bytes(base64.b64decode(plot))
    record.write_text(json.dumps(kept), "utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    failures = []
    for page in parser.parse_args().pages:
        try:
            for block in code_cells(with_output(page)):
                shown = [(output.get("text") or output.data.get("text/plain", "")).rstrip() for output in block.outputs]
                print(f">>> {block.source.splitlines()[-1]}", *shown, sep="\n")
        except PageError as failure:
            failures.append(str(failure))
    sys.exit("\n".join(failures) or None)
