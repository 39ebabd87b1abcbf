"""Build the site with ``sphinx-build -W docs site``."""

from sklearn_bmm import __version__

project = "sklearn-bmm"
release = __version__
copyright = "2026, the sklearn-bmm developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
