"""Which of a container's arrays is meant, if the user has named none.

One rule serves all formats. An array is taken only if it is the one matrix there, readable or not,
and holds more numbers than all that is passed over for it.
"""

import logging
import math
import posixpath
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from daskdual.errors import InputError
from daskdual.readers import cf
from daskdual.readers.matlab import CELL, STRUCT
from daskdual.readers.series import WILDCARD, Series, series_among
from daskdual.readers.variables import STEP_TIMES, Variable

log = logging.getLogger("daskdual")

MAX_LISTED = 30  # variables in one message, which has to stay readable
MAX_SHAPES = 4  # that are listed for one series
MIN_SERIES = 4  # numbered arrays. Up to three may be the components of a vector, or its axes.
MESH_COLUMNS = 4  # the corners of a tetrahedron; the table of a mesh's points has fewer
AXIS_NAMES = {*STEP_TIMES, "x", "y", "z", "lat", "lon", "latitude", "longitude"}
BOUNDS_NAME = re.compile(r".*_(bnds|bounds)")


@dataclass(frozen=True)
class Choice:
    """The arrays of a container as its user thinks of them, and the choice among those."""

    variables: Mapping[str, Variable]

    @cached_property
    def labels(self) -> set[str]:
        """The paths of the variables that only describe or repeat others."""
        return cf.auxiliary_names(self.variables) | {
            path
            for path, variable in self.variables.items()
            if variable.secondary or (BOUNDS_NAME.fullmatch(path) and variable.shape[1:] == (2,))
        }

    @cached_property
    def _numbered(self) -> dict[str, Series]:
        """All the series that the arrays make, however short, and even if they overlap."""
        data = {path: each for path, each in self.variables.items() if path not in self.labels}
        return series_among(data)

    @cached_property
    def series(self) -> dict[str, Series]:
        """The series of numbered arrays, by their patterns. No array is in two of them."""
        longest_first = sorted(self._numbered.items(), key=lambda item: -len(item[1]))
        found = {}
        taken: set[str] = set()
        for pattern, series in longest_first:
            if len(series) >= MIN_SERIES and taken.isdisjoint(series):
                found[pattern] = series
                taken.update(series)
        return found

    @cached_property
    def arrays(self) -> dict[str, Variable]:
        """The variables, with one entry for each series."""
        arrays = dict(self.variables)
        for pattern, series in self.series.items():
            for path in series:
                arrays.pop(path, None)
            arrays[pattern] = _as_one_entry({path: self.variables[path] for path in series})
        return arrays

    def contenders(self, dimension: str | None = None) -> list[str]:
        """The arrays with the best claim to be the data, whether or not they can be read."""
        arrays = self._data(dimension)
        matrices = [name for name, array in arrays.items() if array.count and _is_matrix(array)]
        timed = [name for name, array in arrays.items() if dimension in (array.dims or ())]
        if timed:
            matrices = [name for name in matrices if name in timed or arrays[name].unusable]
        plain = [name for name in matrices if not self._may_be_side_data(name)]
        usable = [name for name, array in arrays.items() if array.shape and not array.unusable]
        return plain or matrices or timed or usable

    def _data(self, dimension: str | None) -> dict[str, Variable]:
        """The arrays that are no labels, but for those that are known to lack a dimension."""
        arrays = {name: array for name, array in self.arrays.items() if name not in self.labels}
        if not any(dimension in (each.dims or ()) and each.count for each in arrays.values()):
            return arrays
        return {
            name: each for name, each in arrays.items() if dimension in (each.dims or [dimension])
        }

    def _may_be_side_data(self, name: str) -> bool:
        """Whether a matrix lies in a struct or a cell, or is only some vectors with like names."""
        last = posixpath.basename(name)
        are_like_names = name in self.series and WILDCARD in last and last != WILDCARD
        if are_like_names and not any(
            _is_matrix(self.variables[path]) for path in self.series[name]
        ):
            return True
        outermost = self.arrays.get(name.partition("/")[0])
        return "/" in name and outermost is not None and outermost.unusable in (STRUCT, CELL)

    def only(
        self, dimension: str | None, *, place: object, announce: bool, remedy: str | None = None
    ) -> str:
        """The one array that can be meant. If there is doubt, an error asks for its name.

        With `announce`, the log names what is passed over. A `remedy` replaces that question.
        """
        names = self.contenders(dimension)
        others = self.passed_over(names, dimension)
        if all(self.arrays[name].unusable and name not in self.series for name in names + others):
            listing = self.listing(names + others)
            raise InputError(f"{place} holds no array of numbers: {listing}")
        if not self.is_clear(names, others):
            raise InputError(
                f"{place} holds several variables: {self.listing(names + others)}. "
                f"{remedy or self._advice(names + others)}"
            )
        (name,) = names
        if others and announce:
            passed = [self.arrays[other] for other in others]
            are_vectors = not any(each.unusable or _is_matrix(each) for each in passed)
            log.log(
                logging.INFO if are_vectors else logging.WARNING,
                "%s is taken from %s, and not the smaller %s",
                self.listing([name]),
                place,
                self.listing(others),
            )
        return name

    def is_clear(self, contenders: Sequence[str], others: Sequence[str]) -> bool:
        """Whether there is one contender, which can be read, and no other array could be the data.

        A mesh may hold more numbers than the steps on it, but only in a few columns.
        """
        if len(contenders) != 1:
            return False
        array = self.arrays[contenders[0]]
        if array.unusable or array.count <= sum(self.arrays[other].count for other in others):
            return False
        columns = array.count / max(array.shape, default=1)
        passed = self.paths_of(others)
        lengths = [len(series) for series in self._numbered.values() if passed >= series.keys()]
        steps = max(lengths, default=0)
        return steps < 2 or columns > max(steps, MESH_COLUMNS)

    def paths_of(self, names: Iterable[str]) -> set[str]:
        """The paths of some arrays, with those of its steps in the place of each series."""
        return {path for name in names for path in self.series.get(name, [name])}

    def is_readable(self, name: str) -> bool:
        """Whether an array can be read, or a series as steps of one shape."""
        if name in self.series:
            return len({self.variables[path].shape for path in self.series[name]}) == 1
        return not self.arrays[name].unusable

    def passed_over(self, names: Sequence[str], dimension: str | None = None) -> list[str]:
        """The other arrays that hold numbers, the largest first. An axis does not count."""
        taken = set(names)
        others = [
            name
            for name, array in self._data(dimension).items()
            if name not in taken and array.count > 1
            if _is_matrix(array) or posixpath.basename(name) not in (*AXIS_NAMES, dimension)
        ]
        return sorted(others, key=lambda name: -self.arrays[name].count)

    def _advice(self, names: Sequence[str]) -> str:
        """How to choose among some arrays, with a sentence on any series or unreadable one."""
        advice = "Choose with --variable (variable= in Python)"
        if series := [name for name in names if name in self.series and self.is_readable(name)]:
            advice += f". The name {series[0]!r} reads those arrays as the time steps of a field"
        if any(self.arrays[name].unusable and name not in self.series for name in names):
            advice += ". Only arrays of numbers can be read, so save any other as one"
        return advice

    def listing(self, names: Sequence[str] = ()) -> str:
        """List some arrays, or all, with their shapes or with what is wrong with them."""
        names = names or list(self.arrays)
        entries = [
            f"{name or 'one array'} ({describe(self.arrays[name])})" for name in names[:MAX_LISTED]
        ]
        listing = ", ".join(entries)
        if len(names) > MAX_LISTED:
            listing += f" and {len(names) - MAX_LISTED} more"
        return listing


def _as_one_entry(steps: Mapping[str, Variable]) -> Variable:
    """An entry that describes the arrays of a series, whose shapes may differ."""
    first, *_, last = steps
    *other_shapes, shape = dict.fromkeys(describe(step) for step in steps.values())
    if other_shapes:
        is_short = len(other_shapes) < MAX_SHAPES
        shape = f"{', '.join(other_shapes)} or {shape}" if is_short else "many shapes"
    dims = steps[first].dims
    return Variable.unreadable(
        f"{len(steps):,} arrays of {shape}, from {first} to {last}",
        count=sum(step.count for step in steps.values()),
        shape=(len(steps), *steps[first].shape),
        dims=dims and (WILDCARD, *dims),
    )


def _is_matrix(array: Variable) -> bool:
    """Whether an array has two axes that are longer than 1, or may have."""
    long_axes = [length for length in array.shape if length > 1]
    return len(long_axes) >= 2 or array.count == math.inf


def describe(variable: Variable) -> str:
    """The shape of a variable, or what it is instead of an array of numbers."""
    if variable.unusable:
        return variable.unusable
    if not variable.shape:
        return "one number"
    return " × ".join(map(str, variable.shape)) + (", sparse" if variable.is_sparse else "")
