"""Sphinx's settings. The site fetches nothing, so it works from a folder and offline."""

import pykalman900

project = "pykalman900"
release = pykalman900.__version__
copyright = "the pykalman900 developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "builder.extension"]

# The pages use no more Markdown than a repository's viewer shows.
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # it would turn the -- of a flag into a dash

autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_preserve_defaults = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 1000

html_theme = "furo"
html_title = f"pykalman900 {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_math_renderer = "mathml"
