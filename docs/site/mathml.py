"""A Sphinx extension that writes equations as MathML, which browsers draw with no script and no network."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger
from sphinx.writers.html5 import HTML5Translator

# The converter writes these as letters, which get no space around them.
SPACING = {"<mi>&#x0007E;</mi>": "<mo>&sim;</mo>", "<mi>log</mi>": '<mo lspace="0.15em" rspace="0.15em">log</mo>'}


def _write(translator: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    block = isinstance(node, nodes.math_block)
    latex = node.astext().replace("{aligned}", "{align*}")  # the converter knows only the second
    written = convert(latex, display="block" if block else "inline")
    for plain, spaced in SPACING.items():
        written = written.replace(plain, spaced)
    if "\\" in written:  # it passes on what it does not know
        getLogger(__name__).warning("MathML has no form for a command in %s", latex, location=node)
    translator.body.append(f'<div class="equation">{written}</div>' if block else written)
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_html_math_renderer("mathml", (_write, None), (_write, None))
    return {"parallel_read_safe": True, "parallel_write_safe": True}
