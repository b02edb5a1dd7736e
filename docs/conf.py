"""Sphinx settings. The sources are the whole clone, so that links also work when it is browsed."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

from botorch_stable.stability.requirement import CONFIDENCE

project = "botorch_stable"
include_patterns = ["index.md", "docs/*.md", "docs/reference/*.md", "tutorials/*"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks are stored with their outputs, and the tests run them.

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_type_aliases = {"ArrayLike": "ArrayLike"}
add_module_names = False
napoleon_use_ivar = True
python_maximum_signature_line_length = 80
python_use_unqualified_type_names = True

html_theme = "furo"
html_title = project
html_copy_source = html_show_copyright = False
html_math_renderer = "mathml"
html_static_path, html_css_files = ["style"], ["layout.css", "math.css"]


def _as_mathml(translator: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    """Write a formula as MathML, which a browser typesets without any script or network."""
    if isinstance(node, nodes.math_block):
        translator.body.append(f"<p>{convert(node.astext(), display='block')}</p>")
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _link_readme_to_front_page(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = source[0].replace("](../README.md", "](../index.md")


def _with_the_default_confidence(*event: str | None) -> tuple[str | None, str | None]:
    """Show the number in a signature, where the source has its name."""
    signature, returned = event[-2:]
    return signature and signature.replace("CONFIDENCE", str(CONFIDENCE)), returned


def setup(app: Sphinx) -> None:
    """Register the functions above."""
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
    app.connect("source-read", _link_readme_to_front_page)
    app.connect("autodoc-process-signature", _with_the_default_confidence)
