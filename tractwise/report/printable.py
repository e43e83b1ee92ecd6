"""A report as a value that shows itself."""

from tractwise.report.document import Report
from tractwise.report.html import as_fragment
from tractwise.report.text import as_text


class Printable:
    """Text when it is printed, and HTML in a notebook."""

    def __init__(self, report: Report) -> None:
        self._content = report

    def __repr__(self) -> str:
        return as_text(self._content)

    def _repr_html_(self) -> str:
        return as_fragment(self._content)
