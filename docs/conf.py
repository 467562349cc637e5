"""Sphinx settings."""

from pymc_binreg import __version__

project, release = "pymc_binreg", __version__
author = copyright = "The pymc_binreg developers"
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme = "pydata_sphinx_theme"
html_theme_options = {"navbar_center": [], "show_nav_level": 2}
html_sidebars = {"**": []}
