"""How Sphinx builds the site. Run ``make docs``."""

import sys
from pathlib import Path

import cssd_xr

sys.path.insert(0, str(Path(__file__).parent))

project = "cssd-xr"
author = "The cssd-xr developers"
copyright = f"2026 {author}"
release = cssd_xr.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_click",
    "docstrings",
]
exclude_patterns = ["_build"]

myst_heading_anchors = 3

default_role = "py:obj"
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False

html_theme = "pydata_sphinx_theme"
html_title = f"cssd-xr {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_sourcelink = False
html_sidebars = {"index": [], "which-call": []}
html_theme_options = {"show_toc_level": 2}
