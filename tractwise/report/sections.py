"""Results that print as a few sections, with no verdict."""

from abc import ABC, abstractmethod

from tractwise.report.document import Section
from tractwise.report.html import _STYLE, _section
from tractwise.report.text import section_lines


class Reported(ABC):
    def __repr__(self) -> str:
        return "\n\n".join("\n".join(section_lines(section)) for section in self._sections())

    def _repr_html_(self) -> str:
        return f'<div class="tractwise"><style>{_STYLE}</style>{"".join(map(_section, self._sections()))}</div>'

    @abstractmethod
    def _sections(self) -> list[Section]: ...
