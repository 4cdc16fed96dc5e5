"""Builds the manual as a site: `make docs`.

The pages are plain Markdown that a git host shows as it is, so all that is particular to Sphinx is done here. The
README is the front page, and its tables under "Documentation" are the site's navigation. Equations become MathML, which
a browser draws with no script and no network.
"""

import re

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer
from sphinx import addnodes

project = html_title = "controller-service"
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "proto/README.md"]
nitpicky = True
smartquotes = False  # an apostrophe may be a transpose

myst_heading_anchors = 4
myst_fence_as_directive = ["math"]

html_theme = "furo"
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = False


def add_navigation(app, name, source):
    """Make a section of the sidebar from each table of pages, named by the table's first heading."""
    if name != root_doc:
        return
    contents = source[0].partition("\n## Documentation\n")[2]
    for caption, rows in re.findall(r"^\| (.+?) \|.*\n\|-.*\n((?:\|.*\n)+)", contents, re.MULTILINE):
        links = re.findall(r"^\| \[(.+?)\]\((.+?)\)", rows, re.MULTILINE)
        pages = "".join(f"{title} <{path}>\n" for title, path in links)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}```\n"


def write_equation(translator, node):
    mathml = convert(node.astext().strip(), display="block")
    if unknown := re.search(r"\\[a-zA-Z]+", mathml):
        raise ValueError(f"{node.source}: an equation uses {unknown[0]}, which cannot be turned into MathML")
    translator.body.append(f'<div style="overflow-x: auto; padding: 0.5em 0; font-size: 1.1em">{mathml}</div>\n')
    raise nodes.SkipNode


def unlink_folders(app, page):
    """A link to a file becomes a download. The site has no page for a folder, so a link to one becomes plain text."""
    here = (app.srcdir / app.env.docname).parent
    for link in list(page.findall(addnodes.pending_xref)):
        if link["reftype"] == "myst" and link["refdomain"] is None and (here / link["reftarget"]).is_dir():
            link.replace_self(link.children)


def add_index(app, error):
    if error is None:
        (app.outdir / "index.html").write_text(f'<meta http-equiv="refresh" content="0; url={root_doc}.html">\n')


def setup(app):
    app.add_html_math_renderer("mathml", (write_equation, None), (write_equation, None))
    app.connect("source-read", add_navigation)
    app.add_lexer("hex", TextLexer)
    app.connect("doctree-read", unlink_folders)
    app.connect("build-finished", add_index)
