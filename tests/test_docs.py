"""The manual's links lead somewhere, and its index and bibliography are whole. `make docs` runs its code."""

import re
from pathlib import Path

import pytest

import tractwise as tw
from docs.site import pages

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (*ROOT.glob("*.md"), *sorted((ROOT / "docs").glob("*.md")))}


def prose(path):
    return re.sub(r"^```.*?^```$", "", path.read_text("utf-8"), flags=re.M | re.S)


@pytest.mark.parametrize("page", sorted(PAGES))
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(PAGES[page])):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(path), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], target


def test_the_index_has_a_row_for_every_page_and_notebook():
    listed = re.findall(r"^\| \[[^]]+\]\(([^)]+)\)", PAGES["index.md"].read_text("utf-8"), re.M)
    present = [path.name for path in pages.sources() if path.name not in ("index.md", "README.md")]
    assert sorted(Path(target).name for target in listed) == sorted(present)


def test_the_bibliography_has_every_work_that_is_cited():
    """A citation is a surname before a year. The name may be that of any of the work's authors."""
    citation = re.compile(
        r"([A-Z][\w-]*[a-zé])(?:'s)?(?: et al\.| and others)?(?:'s)? \(?((?:19|20)\d\d)\b(?![-\u2013]\d)"
    )
    dates = re.compile("Jan|Feb|Mar$|March|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec|In$|By$|From$|Since$|For$")
    entries = re.findall(r"^- (.*?) \((\d{4})\)", PAGES["bibliography.md"].read_text("utf-8"), re.M)
    known = {(name, year) for authors, year in entries for name in re.findall(r"[\w-]+", authors)}
    texts = [path.read_text("utf-8") for path in (ROOT / "tractwise").rglob("*.py")]
    for path in set(pages.sources()) - {PAGES["bibliography.md"]}:
        texts += [cell.source for cell in pages.read(path).cells]
    cited = {pair for text in texts for pair in citation.findall(" ".join(text.split())) if not dates.match(pair[0])}
    assert ("Knorr-Held", "2000") in cited
    assert sorted(cited - known) == []


def test_the_citation_file_has_this_version():
    assert f"\nversion: {tw.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
