"""The options that say how to read the input."""

from dataclasses import dataclass
from typing import Annotated

from daskdual.cli.options import option
from daskdual.dual import DualArray
from daskdual.io.reading import open_dual
from daskdual.location import Location


@dataclass(frozen=True)
class Reading:
    """How a path becomes a dual matrix."""

    infinitesimal: Annotated[
        str | None, option("--infinitesimal", "A_i, when INPUT holds only A_s.", "PATH")
    ] = None

    def places(self, path: str) -> list[Location]:
        """Where the input is."""
        return [Location.of(p) for p in (path, self.infinitesimal) if p is not None]

    def open(self, path: str) -> DualArray:
        """The matrix."""
        return open_dual(path, self.infinitesimal)
