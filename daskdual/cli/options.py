"""The options that commands share. Each can also be set as DASKDUAL_<NAME> in the environment."""

import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import is_dataclass
from typing import Annotated, Any

import typer


def option(flag: str, text: str, metavar: str | None = None) -> Any:
    """Declare an option that the environment can supply."""
    positive, _, _ = flag.partition("/")  # of a pair such as --checkpoint/--no-checkpoint
    variable = "DASKDUAL_" + positive.lstrip("-").replace("-", "_").upper()
    return typer.Option(flag, help=text, metavar=metavar, envvar=variable, show_envvar=False)


def argument(name: str, text: str) -> Any:
    """Declare an argument that the environment can supply."""
    return typer.Argument(metavar=name, help=text, envvar=f"DASKDUAL_{name}", show_envvar=False)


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


Json = Annotated[bool, option("--json", "Print one JSON object instead of text.")]
InputPath = Annotated[str, argument("INPUT", "A dual matrix or a field: a path, a glob or a URL.")]
ResultPath = Annotated[str, argument("RESULT", "What `daskdual svd` wrote.")]
ScratchPath = Annotated[
    str | None,
    option("--scratch", "A directory that all workers see. [default: beside OUTPUT]", "DIR"),
]
Checkpointing = Annotated[
    bool, option("--checkpoint/--no-checkpoint", "Record each pass, to resume after a kill.")
]
Copying = Annotated[
    bool, option("--copy/--no-copy", "Keep a decoded copy of the input, if it pays and fits.")
]


def copy_setting(copy: bool) -> AbstractContextManager[object]:
    """Forbid decoded copies inside a block, unless `copy` leaves that to Dask's settings."""
    import dask

    return dask.config.set({} if copy else {"daskdual.decoded-copy": False})
