"""The options that commands share. Each can also be set as DASKDUAL_<NAME> in the environment."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Annotated, Any

import typer


def option(flag: str, text: str, metavar: str | None = None) -> Any:
    """An option that the environment can supply."""
    variable = "DASKDUAL_" + flag.split("/")[0].lstrip("-").replace("-", "_").upper()
    return typer.Option(flag, help=text, metavar=metavar, envvar=variable, show_envvar=False)


def argument(name: str, text: str) -> Any:
    """An argument that the environment can supply."""
    return typer.Argument(metavar=name, help=text, envvar=f"DASKDUAL_{name}", show_envvar=False)


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Spread each dataclass among a command's parameters into the options that are its fields."""
    parameters = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in parameters.items() if is_dataclass(p.annotation)
    }
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field: values.pop(field) for field in members[name]})
        command(**values)

    flat = [
        member.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, parameter in parameters.items()
        for member in members.get(name, {name: parameter}).values()
    ]
    vars(run)["__signature__"] = inspect.Signature(flat)
    run.__annotations__ = {member.name: member.annotation for member in flat}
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
