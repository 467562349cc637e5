"""Sphinx settings."""

from pymc_binreg import __version__

project, release = "pymc_binreg", __version__
author = copyright = "The pymc_binreg developers"
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["jupyter_execute", "_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
nb_execution_mode = "off"  # `./dev notebooks` runs them
html_theme = "sphinx_book_theme"
html_title = project
html_theme_options = {
    "home_page_in_toc": True,
    "use_download_button": False,
    "navbar_persistent": [],
}
html_static_path, html_css_files = ["static"], ["style.css"]
