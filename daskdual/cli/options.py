"""The options that commands share. Each can also be set as DASKDUAL_<NAME> in the environment."""

import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import is_dataclass
from enum import StrEnum
from typing import Annotated, Any

import typer


class Purpose(StrEnum):
    """The headings under which `-h` lists what a command takes, in their order."""

    ARGUMENTS = "Arguments"
    MODES = "What to compute"
    INPUT = "Reading the input"
    CENTERING = "Centring a matrix or a field"
    FIELD = "Making a matrix of a space × time field"
    SEARCH = "The search for waves"
    LIMITS = "The errors to allow"
    OUTPUT = "The output"
    CLUSTER = "Where to run"
    ACCURACY = "Accuracy and effort"
    SCRATCH = "Scratch space"
    OTHER = "Other options"


def option(flag: str, text: str, metavar: str | None = None, *, purpose: Purpose) -> Any:
    """Declare an option that the environment can supply."""
    positive, _, _ = flag.partition("/")  # of a pair such as --checkpoint/--no-checkpoint
    variable = "DASKDUAL_" + positive.lstrip("-").replace("-", "_").upper()
    return typer.Option(
        flag,
        help=text,
        metavar=metavar,
        envvar=variable,
        show_envvar=False,
        rich_help_panel=purpose,
    )


def argument(name: str, text: str) -> Any:
    """Declare an argument that the environment can supply."""
    return typer.Argument(
        metavar=name,
        help=text,
        envvar=f"DASKDUAL_{name}",
        show_envvar=False,
        rich_help_panel=Purpose.ARGUMENTS,
    )


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Spread each group among a command's parameters into the options that are its members.

    A group is a dataclass, or a class that declares its own signature. Typer sees the members, and
    the command gets the group.
    """
    groups: dict[str, Any] = {}
    flat: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation) or hasattr(parameter.annotation, "__signature__"):
            groups[name] = parameter.annotation
            flat += inspect.signature(groups[name]).parameters.values()
        else:
            flat.append(parameter)

    @functools.wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            members = inspect.signature(group).parameters
            values[name] = group(**{member: values.pop(member) for member in members})
        command(**values)

    flat = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in flat]
    vars(run)["__signature__"] = inspect.Signature(flat)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


Json = Annotated[
    bool, option("--json", "Print one JSON object instead of text.", purpose=Purpose.OUTPUT)
]
InputPath = Annotated[
    str, argument("INPUT", "A matrix or a field: a path, a URL, or a glob in quotes.")
]
ResultPath = Annotated[str, argument("RESULT", "The Zarr group that `daskdual svd` wrote.")]
ScratchPath = Annotated[
    str | None,
    option(
        "--scratch",
        "Keep intermediate files in this directory, which every worker must see. "
        "[default: beside OUTPUT]",
        metavar="DIR",
        purpose=Purpose.SCRATCH,
    ),
]
Checkpointing = Annotated[
    bool,
    option(
        "--checkpoint/--no-checkpoint",
        "Record each pass over the input, so that a killed job resumes.",
        purpose=Purpose.SCRATCH,
    ),
]
Copying = Annotated[
    bool,
    option(
        "--copy/--no-copy",
        "Keep a decoded copy of the input, if that saves time and there is room.",
        purpose=Purpose.SCRATCH,
    ),
]


def copy_setting(copy: bool) -> AbstractContextManager[object]:
    """Forbid decoded copies inside a block, unless `copy` leaves that to Dask's settings."""
    import dask

    return dask.config.set({} if copy else {"daskdual.decoded-copy": False})
