"""Sphinx's settings. The site fetches nothing, so it works from a folder and offline."""

from numpydoc.xref import DEFAULT_LINKS
from surface import public_objects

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
# A type that is a public class becomes a link. Numpydoc's own links would lead to other sites.
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
numpydoc_xref_aliases = {name: name for name in DEFAULT_LINKS}
numpydoc_xref_aliases |= {
    name.rpartition(".")[2]: f"pykalman900.{name}" for name in public_objects()
}
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"pykalman900 {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_math_renderer = "mathml"
