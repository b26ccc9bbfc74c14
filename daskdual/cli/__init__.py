"""The `daskdual` command. Results go to standard output, and all else to standard error.

Each command imports the library when it runs, so that --help and a mistyped flag answer at once.
"""

import gc
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from daskdual.cli.answers import export, report, waves
from daskdual.cli.demo import demo
from daskdual.cli.exits import with_exit_codes
from daskdual.cli.info import info
from daskdual.cli.options import grouped
from daskdual.cli.plan import plan
from daskdual.cli.svd import svd
from daskdual.cli.verify import verify

# New objects between two runs of the garbage collector. At Python's own threshold, scans of all
# that the imports define would take a fifth of a small job's time.
GC_THRESHOLD = 50_000


class _Command(TyperCommand):
    """A command that names the likely cause of arguments that are left over."""

    allow_extra_args = True

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        extra = super().parse_args(ctx, args)
        if extra:
            ctx.fail(
                f"Got {len(extra)} more than the expected arguments: put a glob in quotes, as in "
                '"sst_*.nc", or the shell expands it. Quote a path with spaces too.'
            )
        return extra


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (svd, plan, info, verify, waves, report, export, demo):
    app.command(cls=_Command)(with_exit_codes(grouped(command)))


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
    """The SVD of a dual matrix A = A_s + A_i ε of any size.

    Every option can be set in the environment, as in DASKDUAL_MEMORY_LIMIT=4GiB.

    Exit codes: 0 done, 1 the run failed, 2 bad usage or input, 3 verify found an error above
    its limit.
    """


def main() -> None:
    """Run the command line."""
    gc.set_threshold(GC_THRESHOLD)
    try:
        app(prog_name="daskdual")
    finally:
        gc.freeze()  # spares the scan of everything as Python exits
