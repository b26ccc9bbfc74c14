"""The `daskdual` command. Results go to standard output, and all else to standard error.

Each command imports the library when it runs, so that --help and a mistyped flag answer at once.
"""

import gc
from typing import Annotated

import typer

from daskdual.cli.answers import export, report, waves
from daskdual.cli.demo import demo
from daskdual.cli.exits import with_exit_codes
from daskdual.cli.help import Command
from daskdual.cli.info import info
from daskdual.cli.options import grouped
from daskdual.cli.plan import plan
from daskdual.cli.svd import svd
from daskdual.cli.verify import verify

# New objects between two runs of the garbage collector. At Python's own threshold, scans of all
# that the imports define would take a fifth of a small job's time.
GC_THRESHOLD = 50_000
HELP_WIDTH = 100  # in columns, if the terminal has them


app = typer.Typer(
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": HELP_WIDTH},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (svd, plan, info, verify, waves, report, export, demo):
    app.command(cls=Command)(with_exit_codes(grouped(command)))


def _show_version(asked: bool) -> None:
    from importlib.metadata import version

    if asked:
        print(f"daskdual {version('daskdual')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Compute the SVD of a dual matrix A = A_s + A_i ε of any size.

    That gives the leading modes of A_s, and how they change along A_i.

    To see it work, run `daskdual demo`. For the options and examples of a command, run
    `daskdual COMMAND -h`. Every option can be set in the environment, as in
    DASKDUAL_MEMORY_LIMIT=4GiB.

    The exit code is 0 on success, 1 if the run failed, 2 for bad usage or input, and 3 if a check
    found an error above its limit.
    """


def main() -> None:
    """Run the command line."""
    gc.set_threshold(GC_THRESHOLD)
    try:
        app(prog_name="daskdual")
    finally:
        gc.freeze()  # spares the scan of everything as Python exits
