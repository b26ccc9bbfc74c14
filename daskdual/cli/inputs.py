"""The options that say how to read the input."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any, Self

from daskdual.blocked.workspace import Workspace
from daskdual.cli.display import keep_secret
from daskdual.cli.options import option
from daskdual.dual import DualArray, is_lazy
from daskdual.errors import InputError
from daskdual.fingerprint import digest, fingerprint
from daskdual.io.reading import matches, open_dual
from daskdual.io.timeseries import Scheme, TimeSeries, open_series
from daskdual.location import Location
from daskdual.storage import reading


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

    def place(self, path: str) -> Location:
        """A path or a URL."""
        return Location.of(path, self.options())


@dataclass(frozen=True)
class Reading:
    """How a path becomes a dual matrix."""

    infinitesimal: Annotated[
        str | None, option("--infinitesimal", "A_i, when INPUT holds only A_s.", "PATH")
    ] = None
    variable: Annotated[
        str | None, option("--variable", "The variable to read, or S,I for the two parts.", "NAME")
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

    def record(self) -> dict[str, Any]:
        """The options as a result records them."""
        return {name: x for name, x in asdict(self).items() if name != "infinitesimal"}

    def or_recorded(self, record: dict[str, Any]) -> Self:
        """These options, with the recorded ones where none was given."""
        unset = {name for name, x in self.record().items() if x == getattr(Reading, name)}
        return replace(self, **{name: x for name, x in record.items() if name in unset})

    def open(self, path: str, storage: Storage) -> "Input":
        """The input, of which only metadata is read unless its format must be loaded whole."""
        places = [storage.place(p) for p in (path, self.infinitesimal) if p is not None]
        files = [file for place in places for file in matches(place)]
        if self.time is None:
            if self.dt is not None or self.center or self.weights or self.scheme != "central":
                raise InputError(
                    "--dt, --scheme, --center and --weights need --time: name the time axis"
                )
            names = self.variable.split(",") if self.variable else None
            options = storage.options()
            return Input(
                files, open_dual(path, self.infinitesimal, variable=names, storage_options=options)
            )
        if self.infinitesimal is not None:
            raise InputError(
                "--time makes A_i from the field: pass it or --infinitesimal, not both"
            )
        time = int(self.time) if self.time.removeprefix("-").isdecimal() else self.time
        series = open_series(
            places[0], self.variable, time, self.dt, self.scheme, self.center, self.weights
        )
        return Input(files, series)


@dataclass(frozen=True)
class Input:
    """An input that is open, but not yet read."""

    files: list[Location]
    data: DualArray | TimeSeries

    @property
    def lazy(self) -> bool:
        """Whether tasks read it. If not, it is in memory and needs no cluster."""
        return is_lazy(self.data) if isinstance(self.data, DualArray) else self.data.lazy

    def outline(self) -> DualArray:
        """The matrix, or for a field the most that it can be."""
        return self.data if isinstance(self.data, DualArray) else self.data.outline()

    def matrix(self, workspace: Workspace | None = None) -> DualArray:
        """The matrix. A field is read once for it."""
        return self.data if isinstance(self.data, DualArray) else self.data.matrix(workspace)

    def fingerprint(self) -> str:
        """What changes when the files do."""
        return digest([(str(f), reading(f, fingerprint, f.fs, f.path)) for f in self.files])
