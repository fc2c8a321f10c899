"""Builds the manual from the repository's root, so that its links work both there and on the site."""

from pathlib import Path

from robustlmm_py import __version__

project = "robustlmm_py"
release = __version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.mathjax"]
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**", "notebooks/*.ipynb"]
include_patterns += [f"{folder}/README.md" for folder in ("datasets", "benchmarks", "benchmarks/noise", "tests/data")]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks are stored with their output, and the tests run them.
nb_execution_mode = "off"
autodoc_member_order = "groupwise"
# The docstrings give each argument's type in words.
autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = f"robustlmm_py {release}"
html_static_path = ["static"]
html_css_files = ["outputs.css"]
html_show_copyright = False


def add_front_page(app, exception):
    """The site's own index leads to that of the manual."""
    (Path(app.outdir) / "index.html").write_text('<meta http-equiv="refresh" content="0; url=docs/index.html">')


def setup(app):
    app.connect("build-finished", add_front_page)
