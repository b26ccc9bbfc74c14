"""The options that say how to read the input."""

import json
from dataclasses import dataclass
from inspect import Parameter, Signature
from typing import TYPE_CHECKING, Annotated, Any

from daskdual.cli.display import keep_secret
from daskdual.cli.options import Purpose, option
from daskdual.errors import InputError
from daskdual.fields.options import CENTERING_FLAGS, MATRIX_FLAGS, FieldOptions, Flag

if TYPE_CHECKING:
    from daskdual.files.location import Location
    from daskdual.jobs.inputs import Input
    from daskdual.result import DualSVD


@dataclass(frozen=True)
class Storage:
    """How URLs are opened."""

    storage_options: Annotated[
        str | None,
        option(
            "--storage-options",
            "The options with which fsspec opens a URL, as a JSON object.",
            metavar="JSON",
            purpose=Purpose.INPUT,
        ),
    ] = None

    def options(self) -> dict[str, Any]:
        """Parse the options for fsspec. No message will show the secrets among them."""
        try:
            options = json.loads(self.storage_options or "{}")
        except ValueError:
            options = None
        if not isinstance(options, dict):
            raise InputError("--storage-options must be a JSON object, as in '{\"anon\": true}'")
        keep_secret(options)
        return options

    def place(self, path: str) -> "Location":
        """The location of a path, or of a URL that these options open."""
        from daskdual.files.location import Location

        return Location.of(path, self.options())


def _reading_flags() -> Signature:
    """The flags --infinitesimal and --ordinary, and one for each of the `FieldOptions`."""
    flags = {
        "infinitesimal": Flag(
            str | None,
            "The file of A_i, if the input holds only A_s. With --time, a change to the "
            "field: its files, or its variable in the input.",
            "PATH",
        ),
        "ordinary": Flag(
            bool, "Take the input as one plain matrix, or with --time as a field, with no ε part."
        ),
    }
    purposes = dict.fromkeys([*flags, *MATRIX_FLAGS], Purpose.INPUT)
    purposes |= dict.fromkeys(CENTERING_FLAGS, Purpose.CENTERING)
    flags |= FieldOptions.flags()
    defaults = FieldOptions.defaults() | {"ordinary": False}
    parameters = []
    for name, flag in flags.items():
        declared = option(
            "--" + name.replace("_", "-"),
            flag.help,
            metavar=flag.metavar,
            purpose=purposes.get(name, Purpose.FIELD),
        )
        parameters.append(
            Parameter(
                name,
                kind=Parameter.KEYWORD_ONLY,
                default=defaults.get(name),
                annotation=Annotated[flag.type, declared],
            )
        )
    return Signature(parameters)


class Reading:
    """How a path becomes a dual matrix: the values of the flags that its signature declares."""

    __signature__ = _reading_flags()

    def __init__(
        self, infinitesimal: str | None = None, ordinary: bool = False, **field_flags: Any
    ) -> None:
        self.infinitesimal = infinitesimal
        self.ordinary = ordinary
        self.field_flags = FieldOptions.defaults() | field_flags

    @property
    def is_field(self) -> bool:
        """Whether the input is to be paired with its time derivative."""
        return self.field_flags["time"] is not None

    @property
    def is_centered(self) -> bool:
        """Whether means are to be taken off the input."""
        return bool(self.field_flags["center"] or self.field_flags["standardize"])

    @property
    def is_default(self) -> bool:
        """Whether none of the flags was given."""
        names_parts = self.infinitesimal is not None or self.ordinary
        return not names_parts and self.field_flags == FieldOptions.defaults()

    def open(self, path: str, storage: Storage, like: "DualSVD | None" = None) -> "Input":
        """Open an input. Flags that were not given are taken from a result `like` it, if any."""
        from daskdual.jobs.inputs import Input

        return Input.open(
            path,
            storage_options=storage.options(),
            infinitesimal=self.infinitesimal,
            flags=self.field_flags,
            ordinary=self.ordinary,
            like=like,
        )
