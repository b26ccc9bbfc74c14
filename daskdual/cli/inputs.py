"""The options that say how to read the input."""

import json
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from daskdual.cli.display import keep_secret
from daskdual.cli.options import option
from daskdual.errors import InputError

if TYPE_CHECKING:
    from daskdual.files.location import Location
    from daskdual.jobs.inputs import Input
    from daskdual.result import DualSVD

Scheme = Literal["central", "forward"]


@dataclass(frozen=True)
class Storage:
    """How URLs are opened."""

    storage_options: Annotated[
        str | None, option("--storage-options", "For fsspec, as a JSON object.", "JSON")
    ] = None

    def options(self) -> dict[str, Any]:
        """The options, whose values no message will show."""
        try:
            options = json.loads(self.storage_options or "{}")
        except ValueError:
            options = None
        if not isinstance(options, dict):
            raise InputError("--storage-options must be a JSON object, as in '{\"anon\": true}'")
        keep_secret(options)
        return options

    def place(self, path: str) -> "Location":
        """A path or a URL."""
        from daskdual.files.location import Location

        return Location.of(path, self.options())


@dataclass(frozen=True)
class Reading:
    """How a path becomes a dual matrix."""

    infinitesimal: Annotated[
        str | None, option("--infinitesimal", "A_i, when INPUT holds only A_s.", "PATH")
    ] = None
    variable: Annotated[
        str | None,
        option("--variable", "The one to read; S,I for two parts; U,V for fields.", "NAME"),
    ] = None
    time: Annotated[
        str | None, option("--time", "Pair a field with its derivative along this.", "DIM_OR_AXIS")
    ] = None
    dt: Annotated[
        float | None, option("--dt", "The time step. [default: from the file, else 1]", "STEP")
    ] = None
    scheme: Annotated[Scheme, option("--scheme", "Of the derivative.")] = "central"
    center: Annotated[bool, option("--center", "Subtract each point's mean over time.")] = False
    weights: Annotated[
        str | None, option("--weights", "A variable of cell areas, or coslat.", "NAME")
    ] = None
    anomalies: Annotated[
        str | None,
        option("--anomalies", "By season, month, dayofyear, hour, year or run.", "GROUP"),
    ] = None
    detrend: Annotated[bool, option("--detrend", "Subtract each point's linear trend.")] = False
    standardize: Annotated[bool, option("--standardize", "Divide each point by its deviation.")] = (
        False
    )
    gaps: Annotated[
        Literal["error", "interpolate"], option("--gaps", "For values missing at some times.")
    ] = "error"
    mask: Annotated[
        str | None, option("--mask", "Keep where this variable or file is not 0.", "NAME_OR_PATH")
    ] = None
    max_step: Annotated[
        float | None, option("--max-step", "A longer step is a break, in the file's unit.", "STEP")
    ] = None
    mask_invalid: Annotated[
        bool, option("--mask-invalid", "Take values outside the valid range for missing.")
    ] = False

    def open(self, path: str, storage: Storage, like: "DualSVD | None" = None) -> "Input":
        """See `Input.open`."""
        from daskdual.jobs.inputs import Input

        return Input.open(path, storage.options(), like=like, **asdict(self))
