"""The manual's builder runs what a page shows, fails when that fails, and keeps output only while it is current."""

import subprocess
import sys

import pytest

from docs.site import pages, run


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "KEPT", tmp_path / "kept")

    def write(*blocks):
        (tmp_path / "page.md").write_text("# A page\n\n" + "\n\nText.\n\n".join(f"```{each}\n```" for each in blocks))
        return tmp_path / "page.md"

    return write


def test_only_python_blocks_and_our_own_commands_are_run(page):
    notebook = pages.read(page("python\nx = 1", "py\ny = 2", "bash\npip install .\ntractwise demo \\\n--seed 2"))
    assert [cell.source for cell in pages.code_cells(notebook)] == ["x = 1", "_shell(['tractwise demo  --seed 2'])"]
    text = "".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    assert "y = 2" in text
    assert "pip install ." in text


def test_output_is_kept_until_the_code_or_the_software_changes(page, monkeypatch):
    runs = []
    monkeypatch.setattr(run, "_execute", lambda code, name: runs.append(code) or [[{"text": f"run {len(runs)}"}]])

    def shown(code, **options):
        return [output.text for output in run.with_output(page(f"python\n{code}"), **options).cells[1].outputs]

    assert shown("1") == shown("1") == ["run 1"]
    assert shown("2", run=False) == []
    assert shown("2") == ["run 2"]
    monkeypatch.setattr(run, "_software", lambda: "another")
    assert shown("2", run=False) == ["run 2"]
    assert shown("2") == ["run 3"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("block", "message"),
    [
        ("bash\ntractwise fit absent.csv --formula y~x", "This command failed"),
        (
            "python\nimport warnings, tractwise as tw\nwarnings.warn('Stuck.', getattr(tw, 'Convergence' 'Warning'))",
            "Stuck",
        ),
    ],
)
def test_a_failed_command_or_an_unconverged_fit_fails_the_page(page, block, message):
    with pytest.raises(run.PageError, match=message):
        run.with_output(page(block))


@pytest.mark.slow
@pytest.mark.parametrize(("latex", "status"), [(r"\frac{y}{n} \sim \log x", 0), (r"\nosuchcommand x", 1)])
def test_an_equation_becomes_mathml_or_fails_the_build(latex, status, tmp_path):
    (tmp_path / "index.md").write_text(f"# A page\n\n$$\n{latex}\n$$\n")
    command = [sys.executable, "-m", "sphinx", "-qW", "-c", "docs/site", tmp_path, tmp_path / "html"]
    assert subprocess.run(command, cwd=pages.ROOT, capture_output=True, check=False).returncode == status
    written = (tmp_path / "html" / "index.html").read_text("utf-8")
    assert ("<mfrac>" in written and "<mo>&sim;</mo>" in written) == (not status)
    assert "mathjax" not in written.lower().replace("mathjax_ignore", "")
