"""The page of figures and the README's headlines say what was measured."""

import pytest

from benchmarks import figures
from benchmarks.figures import inla, page, scale, speed, tmb


def beside_inla(theirs, ours, converged=True):
    fit = {"seconds": ours, "gb": 0.5, "converged": converged, "errors": [0.1, 0.05]}
    rival, long = {"seconds": theirs, "errors": [0.3, 0.2]}, {"ess": 900, "converged": True}
    return {"rows": 56, "inla": rival, "long": long, "ess": fit, "default": fit | {"seconds": 2 * ours, "errors": None}}


def beside_tmb(theirs, ours, converged=True):
    sides = {"ours": {"seconds": ours, "converged": True}, "tmb": {"seconds": theirs, "converged": converged}}
    return sides | {"distance": 0.1}


def test_the_page_and_the_headlines_are_those_of_the_record():
    record = figures.recorded()
    for path, text in page.files(record, figures.sections(record)).items():
        assert path.read_text("utf-8") == text, f"{path.name} is written by `make figures`"
    assert all((part, case) in figures.cases_of(part) for part, cases in record.items() for case in cases)


def test_a_name_picks_whole_cases():
    assert figures.cases_of("scale:1000") == [("scale", "1000")]
    assert len(figures.cases_of("inla:bym2")) == 6
    assert figures.cases_of("inla:car:2") == figures.cases_of("tools") == []


def test_a_run_that_is_cut_short_keeps_its_cases_and_the_earlier_ones(tmp_path, monkeypatch):
    def measure(case):
        if case == "5000":
            raise KeyboardInterrupt
        return {"seconds": int(case) / 100, "gb": 0.5, "ess": 450, "r_hat": 1.002, "converged": True}

    (tmp_path / "docs" / "images").mkdir(parents=True)
    (tmp_path / "README.md").write_text("<!-- make figures -->\n\n- Stale.\n\n<!-- end -->")
    (tmp_path / "record.json").write_text("{}")
    monkeypatch.setattr(figures, "RECORD", tmp_path / "record.json")
    monkeypatch.setattr(page, "ROOT", tmp_path)
    monkeypatch.setattr(scale, "measure", measure)
    figures.renew("scale:20000")
    with pytest.raises(KeyboardInterrupt):
        figures.renew("scale")
    text = (tmp_path / "docs" / "benchmarks.md").read_text("utf-8")
    assert text.index("| 1,000 | 10 |") < text.index("| 20,000 | 200 |")
    assert "| 5,000 |" not in text
    assert "## Against INLA" not in text
    assert "Stale" not in (tmp_path / "README.md").read_text()
    assert [path.name for path in (tmp_path / "docs" / "images").iterdir()] == ["benchmarks-scale.png"]


def test_inlas_headlines_have_their_own_times_and_the_worst_case():
    found = {"car:scotland_lip": beside_inla(1, 2), "car:us_county_homicide": beside_inla(6, 1.5)}
    section = inla.present(found | {"car:100000": beside_inla(900, 3, converged=False)})
    counties, worst = section.headlines
    assert "takes 1.5 s with `ess=400`. INLA takes 6.0 s, or 4.0 times" in counties
    assert "2 of 3 comparisons" in worst
    assert "2.0 s against INLA's 1.0 s, a ratio of 0.50" in worst
    assert "| 3.0 s, 0.50 GB | 300 (not converged) | 6.0 s, 0.50 GB | 150 (not converged) |" in section.text


def test_tmbs_headline_is_the_median_panel_of_those_that_converged():
    found = {"1": beside_tmb(200, 2), "2": beside_tmb(100, 5), "3": beside_tmb(90, 3)}
    assert "3.0 s. TMB takes 90 s, or 30 times as long (the median of three" in tmb.present(found).headlines[0]
    found["3"] = beside_tmb(90, 3, converged=False)
    assert "5.0 s. TMB takes 100 s, or 20 times as long (the lower of two" in tmb.present(found).headlines[0]
    assert not tmb.present({"3": found["3"]}).headlines


def test_a_chain_that_did_not_converge_is_shown_without_a_rate():
    good = {"seconds": 2, "ess": 1000, "r_hat": 1.002, "gb": 0.5}
    section = speed.present({"map": {"ours": good, "stock": good | {"r_hat": 1.2}}})
    assert "| 1.002 | 500 |" in section.text
    assert "| 1.200 | not converged |" in section.text
    assert not section.headlines
