"""Results that show themselves: as text when they are printed, and as HTML in a notebook."""

from abc import ABC, abstractmethod

from tractwise.report.document import Content
from tractwise.report.html import as_fragment
from tractwise.report.text import as_text


class Reported(ABC):
    def __repr__(self) -> str:
        return as_text(self._shown())

    def _repr_html_(self) -> str:
        return as_fragment(self._shown())

    def _shown(self) -> Content:
        return self._report()

    @abstractmethod
    def _report(self) -> Content: ...


class Printable(Reported):
    """A report as a value."""

    def __init__(self, content: Content) -> None:
        self._content = content

    def _report(self) -> Content:
        return self._content


def content_of(result: Reported) -> Content:
    return result._shown()
