"""Sphinx settings. The sources are the whole clone, so that links also work when it is browsed."""

project = "botorch_stable"
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "docs/reference/*.md", "tutorials/*"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks are stored with their outputs, and the tests run them.

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
add_module_names = False
napoleon_use_ivar = True

html_theme = "furo"
html_title = project
html_copy_source = html_show_copyright = False
