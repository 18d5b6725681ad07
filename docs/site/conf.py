"""Sphinx's settings. The site's source is the repository itself, so links work alike in both."""

import os
from fnmatch import fnmatch

import click
from jinja2 import StrictUndefined, Template
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment

import afdask
from afdask.cli.entry import cli

# The table of contents. A page goes where its name first matches, so a page without an entry comes last.
SECTIONS = {
    "Tutorials": ["examples/*"],
    "How-to": [
        *("docs/your-data", "docs/study-design", "docs/checks", "docs/hidden-factors", "docs/reading-results"),
        *("docs/several-cohorts", "docs/from-r"),
        *("docs/clusters", "docs/slurm", "docs/kubernetes", "docs/object-storage", "CONTRIBUTING"),
    ],
    "Reference": [
        *("docs/inputs", "docs/outputs", "docs/api"),
        *("docs/reference/functions", "docs/reference/plots", "docs/reference/*", "docs/stores"),
    ],
    "Explanation": ["docs/method", "docs/modules", "docs/validation", "docs/performance", "docs/passes", "*"],
}

project = "afdask"
release = afdask.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
root_doc = "README"
include_patterns = ["*.md", "docs", "docs/**", "examples", "examples/*"]
templates_path = ["templates"]
smartquotes = False  # It would make a dash of an option's two hyphens.

myst_enable_extensions = ["html_image"]
myst_heading_anchors = 4

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 400
nb_merge_streams = True
os.environ["AFDASK_PROGRESS"] = "0"

default_role = "py:obj"
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"afdask {release}"
html_additional_pages = {"index": "index.html"}
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_sourcelink_suffix = ""  # So that a tutorial's source is a notebook to download.


def contents(pages: set[str]) -> str:
    """Return a hidden toctree for each section, which the theme shows as its sidebar."""
    text, left = "", sorted(pages)
    for caption, patterns in SECTIONS.items():
        entries = list(dict.fromkeys(page for pattern in patterns for page in left if fnmatch(page, pattern)))
        left = [page for page in left if page not in entries]
        if entries:
            text += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *entries, "```", ""])
    return text


def commands() -> dict[str, str]:
    """Return the help text of each command, by the command's name."""
    root = click.Context(cli, info_name="afdask", terminal_width=88, **cli.context_settings)
    return {
        f"afdask {name}": click.Context(command, root, name).get_help()
        for name, command in sorted(cli.commands.items())
    }


def complete(app: Sphinx, page: str, source: list[str]) -> None:
    """Add what would go stale in a file: the table of contents, and the reference's lists of names."""
    if page == root_doc:
        source[0] += contents(app.env.found_docs - {root_doc})
    elif page.startswith("docs/reference/"):
        source[0] = Template(source[0], undefined=StrictUndefined).render(afdask=afdask, commands=commands())


def require_reference(app: Sphinx, environment: BuildEnvironment) -> None:
    """Fail the build if a public name has no entry."""
    public = {f"{module.__name__}.{name}" for module in (afdask, afdask.plot) for name in module.__all__}
    entered = {entry[0] for entry in environment.get_domain("py").get_objects()}
    if missing := public - entered - {"afdask.__version__"}:
        raise LookupError(f"The reference lacks {sorted(missing)}.")


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete)
    app.connect("env-check-consistency", require_reference)
