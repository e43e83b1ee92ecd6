"""The page of figures and the README's headlines say what was measured."""

import pytest

from benchmarks import figures
from benchmarks.figures import page
from benchmarks.figures.section import Goal


def test_the_page_and_the_headlines_are_those_of_the_record():
    record = figures.recorded()
    sections = figures.sections(record)
    for path, text in page.files(record, sections).items():
        assert path.read_text("utf-8") == text, f"{path.name} is written by `make figures`"
    assert sections["speed"].headline in (page.ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("goal", "row"),
    [
        (Goal("a", 999.6, least=1000), ["a", "1,000", "at least 1,000", "**no**"]),
        (Goal("b", 1234.0, least=1000), ["b", "1,234", "at least 1,000", "yes"]),
        (Goal("c", 0.14, most=0.5), ["c", "0.140", "at most 0.5", "yes"]),
        (Goal("d", 5.01, most=5), ["d", "5.01", "at most 5", "**no**"]),
        (Goal("e", float("nan"), most=5), ["e", "nan", "at most 5", "**no**"]),
    ],
)
def test_a_goal_is_judged_before_rounding(goal, row):
    assert list(goal.row().values()) == row
