"""Sphinx settings. The build uses no network and runs no notebook."""

import shutil
from pathlib import Path

import pymc_smtm

project = "pymc_smtm"
author = "The pymc_smtm developers"
copyright = author
release = pymc_smtm.__version__

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
default_role = "py:obj"

myst_enable_extensions = ["amsmath", "colon_fence", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
html_theme_options = {"navbar_center": []}
html_sidebars = {"**": ["all-pages.html"]}
templates_path = ["_templates"]


def copy_notebooks() -> None:
    """Copy the example notebooks to where Sphinx reads, in a folder that Git ignores."""
    docs = Path(__file__).parent
    copies = docs / "notebooks"
    copies.mkdir(exist_ok=True)
    (copies / ".gitignore").write_text("*\n")
    for notebook in (docs.parent / "examples").glob("*.ipynb"):
        shutil.copy2(notebook, copies)


copy_notebooks()
