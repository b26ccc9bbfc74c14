"""The settings with which `make docs` builds the site.

Sphinx's source directory is the repository's root. So the README and the notebooks are pages of
the site, and one relative link works both there and in the repository.
"""

import re
from importlib.metadata import version as installed_version
from pathlib import Path

import typer
from docutils import nodes
from sphinx.util.docutils import SphinxDirective

from daskdual.cli import app as program
from daskdual.cli.help import EXAMPLES
from daskdual.cli.options import Purpose

project = "daskdual"
release = installed_version("daskdual")

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
root_doc = "README"
include_patterns = ["*.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "docs/site"]

myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their outputs
smartquotes_action = "D"  # dashes only: the quotes in a docstring are those of Python

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"daskdual {release}"
html_extra_path = ["index.html"]
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # which only a web server could supply
copybutton_exclude = ".linenos, .gp, .go"  # a console's prompts and outputs


class CommandHelp(SphinxDirective):
    """Lay out what `daskdual COMMAND -h` prints, as text that wraps on a narrow screen."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        """Describe the command in Markdown, and parse that."""
        (name,) = self.arguments
        command = typer.main.get_command(program).commands[name]
        context = typer.Context(command, info_name=name)
        usage = " ".join(command.collect_usage_pieces(context))
        paragraphs = [f"`daskdual {name} {usage}`", _markdown(command.help)]
        for example in EXAMPLES[name]:
            paragraphs += [f"{example.aim}:", f"```sh\ndaskdual {example.arguments}\n```"]
        for heading, records in command.sections(context).items():
            if heading != Purpose.OTHER:
                paragraphs.append(f"**{heading}**")
                paragraphs += [f"`{term}`\n: {_markdown(text)}" for term, text in records]
        return self.parse_text_to_nodes("\n\n".join(paragraphs))


def _markdown(text: str) -> str:
    """Set the flags in a text as code, unless they are inside code already."""
    return re.sub(r"`[^`]*`|--[\w-]+", lambda found: f"`{found[0].strip('`')}`", text)


def add_navigation(app, page: str, source: list[str]) -> None:
    """Give the README the site's table of contents, which would be noise in the repository."""
    if page == root_doc:
        source[0] += "\n" + Path(app.confdir, "navigation.md").read_text()


def setup(app) -> None:
    """Register the directive and the navigation with Sphinx."""
    app.add_directive("command-help", CommandHelp)
    app.connect("source-read", add_navigation)
