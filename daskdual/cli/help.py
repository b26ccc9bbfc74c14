"""What `-h` prints for a command: its options by purpose, and then examples."""

import sys
from typing import Any, NamedTuple

from typer.core import TyperCommand

from daskdual.cli.options import Purpose


class Example(NamedTuple):
    """What a user wants, and the arguments of `daskdual` that do it."""

    aim: str
    arguments: str


EXAMPLES = {
    "svd": (
        Example(
            aim="The ten leading modes of a Zarr group that holds A_s and A_i",
            arguments="svd in.zarr out.zarr --rank 10",
        ),
        Example(
            aim="The modes of a field in several NetCDF files, weighted by area",
            arguments='svd "sst_*.nc" modes.zarr --time time --center --weights coslat --rank 6',
        ),
        Example(
            aim="The modes of an ensemble, with its members pooled and no ε part",
            arguments="svd runs.nc pooled.zarr --time member,time --ordinary --center --rank 6",
        ),
        Example(
            aim="How the SVD of the matrix K responds to a change dK",
            arguments="svd model.mat response.zarr --variable K,dK --derivative --rank 5",
        ),
        Example(
            aim="The PCA of a matrix whose rows are samples",
            arguments="svd matrix.zarr pca.zarr --ordinary --center --rank 10",
        ),
        Example(
            aim="A plain SVD of one array, on two worker processes",
            arguments="svd matrix.zarr plain.zarr --ordinary --rank 10 --workers 2",
        ),
    ),
    "plan": (
        Example(
            aim="Whether a job fits in four workers of 2 GiB",
            arguments="plan in.zarr --rank 10 --workers 4 --memory-limit 2GiB",
        ),
    ),
    "info": (
        Example(aim="The variables of a file", arguments="info sst_2007.nc"),
        Example(aim="The summary of a result, for a script", arguments="info modes.zarr --json"),
    ),
    "verify": (
        Example(
            aim="Check a result against the errors that it has recorded",
            arguments="verify in.zarr out.zarr",
        ),
    ),
    "waves": (
        Example(aim="The waves of a field's result", arguments="waves modes.zarr"),
        Example(
            aim="Those of eighteen months, for a script",
            arguments="waves modes.zarr --start 2007-01 --end 2008-06 --json",
        ),
    ),
    "report": (
        Example(
            aim="A page with the two leading modes",
            arguments="report modes.zarr report.html --modes 2",
        ),
    ),
    "export": (
        Example(
            aim="Maps and time courses, for any reader of NetCDF",
            arguments="export modes.zarr modes.nc",
        ),
        Example(
            aim="The maps of an fMRI result, in place of an earlier export",
            arguments="export bold.zarr maps.nii.gz --overwrite",
        ),
    ),
    "demo": (Example(aim="A run of a few seconds", arguments="demo --tiny"),),
}


class Command(TyperCommand):
    """A command that groups its options, shows examples, and explains left-over arguments."""

    allow_extra_args = True

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the arguments, and name the likely cause if there are too many."""
        if sum(word.partition("=")[0] == "--variable" for word in args) > 1:
            print(
                "warning: only the last --variable counts: for several, write u,v", file=sys.stderr
            )
        extra = super().parse_args(ctx, args)
        if extra:
            ctx.fail(
                f"Got {len(extra)} more than the expected arguments: put a glob in quotes, as in "
                '"sst_*.nc", or the shell expands it. Quote a path with spaces too. '
                "A second matrix, A_i, goes after --infinitesimal."
            )
        return extra

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        """The line of usage: the arguments by their bare names, and then the options."""
        arguments = [each for each in self.get_params(ctx) if _purpose(each) == Purpose.ARGUMENTS]
        names = [f"{each.metavar}" if each.required else f"[{each.metavar}]" for each in arguments]
        return [*names, "[OPTIONS]"]

    def sections(self, ctx: Any) -> dict[str, list[tuple[str, str]]]:
        """Under each heading, the arguments or the options that it has, with their help."""
        sections: dict[str, list[tuple[str, str]]] = {purpose: [] for purpose in Purpose}
        for parameter in self.get_params(ctx):
            purpose = _purpose(parameter)
            if purpose == Purpose.ARGUMENTS:
                text = vars(parameter)["help"] or ""  # an old Typer loses it under a new Click
                sections[purpose].append((str(parameter.metavar), text))
            elif record := parameter.get_help_record(ctx):
                sections[purpose].append(record)
        return {heading: records for heading, records in sections.items() if records}

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """List the arguments, and then the options under the heading of each purpose."""
        for heading, records in self.sections(ctx).items():
            with formatter.section(heading):
                formatter.write_dl(records)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """List the examples. Their commands are not wrapped, so that they can be pasted."""
        with formatter.section("Examples"):
            for number, example in enumerate(EXAMPLES[str(self.name)]):
                if number:
                    formatter.write_paragraph()
                formatter.write_text(f"{example.aim}:")
                formatter.write(f"    daskdual {example.arguments}\n")


def _purpose(parameter: Any) -> str:
    return getattr(parameter, "rich_help_panel", None) or Purpose.OTHER
