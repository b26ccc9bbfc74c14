"""The settings with which `make docs` builds the site.

Sphinx's source directory is the repository's root. So the README and the notebooks are pages of
the site, and one relative link works both there and in the repository.
"""

from importlib.metadata import version as installed_version
from pathlib import Path

from docutils import nodes
from sphinx.util.docutils import SphinxDirective
from typer.testing import CliRunner

from daskdual.cli import app as command

project = "daskdual"
release = installed_version("daskdual")

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
root_doc = "README"
include_patterns = ["*.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "docs/site"]

myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their outputs
smartquotes = False  # which would turn the -- of a flag into a dash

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
copybutton_exclude = ".linenos, .gp, .go"  # a console's prompts and outputs


class CommandHelp(SphinxDirective):
    """Show what `daskdual COMMAND -h` prints."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        """Ask the command for its help."""
        outcome = CliRunner().invoke(command, [*self.arguments, "-h"], prog_name="daskdual")
        if outcome.exit_code:
            raise self.error(outcome.output)
        return [nodes.literal_block(text=outcome.output, language="text")]


def add_navigation(app, page: str, source: list[str]) -> None:
    """Give the README the site's table of contents, which would be noise in the repository."""
    if page == root_doc:
        source[0] += "\n" + Path(app.confdir, "navigation.md").read_text()


def setup(app) -> None:
    """Register the directive and the navigation with Sphinx."""
    app.add_directive("command-help", CommandHelp)
    app.connect("source-read", add_navigation)
