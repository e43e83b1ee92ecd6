"""What a part says of its measurements."""

from typing import NamedTuple


class Unavailable(Exception):
    """This machine lacks what a part needs."""


class Goal(NamedTuple):
    figure: str
    value: float
    least: float | None = None
    most: float | None = None

    @property
    def met(self) -> bool:
        return (self.least is None or self.value >= self.least) and (self.most is None or self.value <= self.most)

    def row(self) -> dict[str, str]:
        return {
            "Figure": self.figure,
            "Measured": rounded(self.value),
            "Goal": f"at most {self.most:,g}" if self.least is None else f"at least {self.least:,g}",
            "Met": "yes" if self.met else "**no**",
        }


class Section(NamedTuple):
    title: str
    text: str  # the method and the tables, in Markdown
    goals: list[Goal]
    headline: str = ""  # for the README


def rounded(value: float) -> str:
    """To three figures, but whole from 100."""
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 99.95 else f"{value:#.3g}"
