"""How Sphinx turns these Markdown pages into a site that needs no network."""

import importlib.metadata
import re

from docutils import nodes
from latex2mathml.converter import convert

project = "ofcal"
release = importlib.metadata.version("ofcal")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["tools"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False  # It would turn the two dashes of a flag into one.
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"ofcal {release}"
html_math_renderer = "mathml"
html_show_copyright = html_show_sourcelink = False


def with_navigation(_app, page, source):
    """Make the sidebar from the lists of links in index.md, which then reads well as plain text."""
    if page != "index":
        return
    for title, body in re.findall(r"^## (.+)\n((?:(?!## ).*\n)*)", source[0], re.M):
        if pages := re.findall(r"^- \[[^]]+\]\(([^)#]+)\.md\)", body, re.M):
            lines = ["```{toctree}", ":hidden:", f":caption: {title}", *pages, "```"]
            source[0] += "\n" + "\n".join(lines) + "\n"


def with_docstrings(_app, _page, source):
    """Put the docstrings of a module's public names where a page has ``<!-- module NAME -->``."""
    directive = r"```{eval-rst}\n.. automodule:: \1\n   :members:\n```"
    source[0] = re.sub(r"^<!-- module (\S+) -->$", directive, source[0], flags=re.M)


def as_mathml(display):
    """Return a visitor that writes a formula as MathML, which browsers draw by themselves."""

    def visit(translator, node):
        translator.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
    app.connect("source-read", with_navigation)
    app.connect("source-read", with_docstrings)
