"""The site. From the repository's root:  sphinx-build -W -c docs . build/site

Pages are plain Markdown with no directives, so that they read as well in the repository. What only Sphinx needs is
added here: the sidebar from the README's list of pages, the docstrings of the names in api.md, and a page for each
Python file that is linked to.
"""

import re
import shutil
from pathlib import Path

import jupytext

import fpe_internal

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "demos/README.md", *ROOT.glob("docs/**/*.md")]


def links(text, suffix):
    return re.findall(rf"\]\((?!http)([^)#]+\.{suffix})\)", text)


SCRIPTS = {(page.parent / link).resolve() for page in PAGES for link in links(page.read_text("utf-8"), "py")}

project, release = "fpe-internal", fpe_internal.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
root_doc = "README"
source_suffix = {".md": "markdown", ".py": "markdown"}
include_patterns = sorted(path.relative_to(ROOT).as_posix() for path in [*PAGES, *SCRIPTS])
exclude_patterns = [".*", "build", "results"]  # folders that need not be searched for those

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # quoted keywords get copied into programs

default_role = "py:obj"  # `solve` in a docstring links to solve
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say it in words
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_show_copyright = html_copy_source = False


def toctree(pages, caption=""):
    options = f":caption: {caption}\n" if caption else ""
    return f"\n```{{toctree}}\n:hidden:\n{options}\n" + "\n".join(pages) + "\n```\n"


def with_sidebar(readme):
    """Each heading under "Manual" is a part of the sidebar, with the pages that its table links to."""
    manual = readme.partition("\n## Manual\n")[2].partition("\n## ")[0]
    parts = [part.split("\n", 1) for part in manual.split("\n### ")[1:]]
    return readme + "".join(toctree(links(table, "md"), caption) for caption, table in parts)


def with_docstrings(page):
    """After each table come the docstrings of the names in its first column, which then links to them."""
    first_column = re.compile(r"(?m)^\| `([\w.]+)`")

    def documented(table):
        text = first_column.sub(lambda row: f"| {{py:obj}}`~{full_name(row[1])}`", table[0])
        for name in first_column.findall(table[0]):
            is_class = name.rpartition(".")[2][0].isupper()
            directive = (
                f"autoclass:: {full_name(name)}\n   :members:" if is_class else f"autofunction:: {full_name(name)}"
            )
            text += f"\n```{{eval-rst}}\n.. {directive}\n```\n"
        return text

    return re.sub(r"(?m)(^\|.*\n)+", documented, page)


def full_name(name):
    return re.sub(r"^fpe\.", "fpe_internal.", name)


def demo_page(name, script):
    cells = jupytext.reads(script, "py:percent").cells
    opening, *rest = (
        cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```" for cell in cells
    )
    picture = f"![What the demo draws](../docs/figures/demos/{name}.png)"
    return "\n\n".join([opening, picture, f"Run it as [a notebook]({name}.ipynb) to see all its output.", *rest])


def source_page(name, source):
    return f"---\norphan: true\nnosearch: true\n---\n# `{name}.py`\n\n````python\n{source}````\n"


def prepare(app, name, source):
    [text] = source
    if name == "README":
        text = with_sidebar(text)
    elif name == "docs/api":
        text = with_docstrings(text)
    elif name == "demos/README":
        text += toctree(dict.fromkeys(links(text, "py")))
    elif Path(name).parent == Path("demos"):
        text = demo_page(name.removeprefix("demos/"), text)
    elif ROOT / f"{name}.py" in SCRIPTS:
        text = source_page(name, text)
    source[0] = text


def add_index(app, failure):
    if not failure:
        shutil.copyfile(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", prepare)
    app.connect("build-finished", add_index)
