"""Build the manual in build/html: run the pages whose output is out of date, gather them, and call Sphinx."""

import argparse
import re
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from sphinx.cmd.build import build_main

from docs.site import reference
from docs.site.pages import ROOT, sources
from docs.site.run import PageError, with_output
from tractwise.linalg.threads import cores

GATHERED, HTML = ROOT / "build" / "source", ROOT / "build" / "html"
PAGE_LINK = re.compile(r"\]\((?:\.\./(?:docs|notebooks)/)?([\w-]+)\.(?:md|ipynb)(?=[#)])")
REMOTE = re.compile(r'<(?:script|img|link)\b[^>]*\b(?:src|href)="(?:https?:)?//')


def gather(run: bool) -> list[str]:
    """Write every page into one folder, as a notebook with its output. Returns the failures."""
    shutil.rmtree(GATHERED, ignore_errors=True)
    shutil.copytree(ROOT / "docs" / "images", GATHERED / "images")
    with ProcessPoolExecutor(min(cores(), 4)) as pool:
        pending = {path: pool.submit(with_output, path, run) for path in sources()}
    failures, additions = [], {"index": _navigation(), "api": _write_reference()}
    for path, future in pending.items():
        try:
            notebook = future.result()
        except PageError as failure:
            failures.append(str(failure))
            continue
        for cell in (cell for cell in notebook.cells if cell.cell_type == "markdown"):
            cell.source = PAGE_LINK.sub(r"](\1.ipynb", cell.source)
        notebook.cells[-1].source += additions.get(path.stem, "")
        notebook.metadata.language_info.pygments_lexer = "python3"
        if path.parent != ROOT:  # the README is run, and is no page
            nbformat.write(notebook, GATHERED / f"{path.stem}.ipynb")
    return failures


def _navigation() -> str:
    """The sidebar follows the index: a part for each heading, with the page that begins each row of its table."""
    parts = re.split(r"^## ", (ROOT / "docs" / "index.md").read_text("utf-8"), flags=re.M)[1:]
    trees = []
    for part in parts:
        rows = re.findall(r"^\| \[([^]]+)\]\(([^)]+)\)", part, re.M)
        entries = [f"{title} <{Path(target).stem}>" for title, target in rows]
        trees.append(_toctree(entries, ":hidden:", f":caption: {part.splitlines()[0]}"))
    return "".join(trees)


def _write_reference() -> str:
    files = {f"api-{title.lower().replace(' ', '-')}": text for title, text in reference.pages().items()}
    for name, text in files.items():
        (GATHERED / f"{name}.md").write_text(text, "utf-8")
    return _toctree(list(files), ":maxdepth: 2")


def _toctree(entries: list[str], *options: str) -> str:
    return "\n".join(["\n\n```{toctree}", *options, "", *entries, "```"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-run", action="store_true", help="run nothing, and show whatever output has been kept")
    if failed := gather(run=not parser.parse_args().no_run):
        sys.exit("\n\n".join(failed))
    shutil.rmtree(HTML, ignore_errors=True)
    options = ["--fail-on-warning", "--fresh-env", "--quiet", "--doctree-dir", ROOT / "build" / "doctrees"]
    if status := build_main([str(each) for each in (*options, "--conf-dir", Path(__file__).parent, GATHERED, HTML)]):
        sys.exit(status)
    if online := [page.name for page in HTML.glob("*.html") if REMOTE.search(page.read_text("utf-8"))]:
        sys.exit(f"These pages load something from the network: {', '.join(online)}")
    print(f"The manual is at {HTML / 'index.html'}")
