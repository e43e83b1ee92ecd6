"""Sphinx's settings. It reads the pages that `build.py` has already run and gathered."""

import tractwise

project, author, release = "Tractwise", "The Tractwise developers", tractwise.__version__
project_copyright = f"2026 {author}"
extensions = ["myst_nb", "sphinx_copybutton", "docs.site.mathml"]

nb_execution_mode = "off"
myst_enable_extensions = ["colon_fence", "deflist", "dollarmath"]
myst_heading_anchors = 4
highlight_language = "text"
smartquotes = False  # which would turn --out into a dash, and curl the quotes of "bym2"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "Tractwise"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
