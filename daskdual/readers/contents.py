"""The variables of a file or a container, of which one is loaded with its labels, decoded."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from daskdual.arrays.packing import Packing
from daskdual.arrays.parts import Part, working_dtype
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.engine.sources.source import Source
from daskdual.errors import InputError
from daskdual.files.guarded import guarded_read
from daskdual.files.location import Location
from daskdual.readers import cf
from daskdual.readers.choice import MAX_LISTED, Choice, describe
from daskdual.readers.coordinates import dating_attributes, text
from daskdual.readers.formats import FORMATS, variables_of
from daskdual.readers.matlab import CELL, STRUCT
from daskdual.readers.series import Series, left_out, patterns_called, series_among
from daskdual.readers.variables import LabelledArray, Variable

# Classic NetCDF holds complex numbers as pairs along a last dimension of this name.
COMPLEX_DIMENSION = "_pfnc_complex"


@dataclass(frozen=True)
class Contents:
    """The variables at one path, or in one object.

    Attributes
    ----------
    place : Location or str
        The path, or what messages call the object.
    variables : dict of str to Variable
        By their paths within it.
    chosen : str or None
        The variable that is meant whatever name is asked for, if the user has passed just one.
    """

    place: Location | str
    variables: dict[str, Variable]
    chosen: str | None = None

    @classmethod
    def of(cls, place: Location, expected: Sequence[str] = ()) -> "Contents":
        """List the variables at a place, without reading their values.

        The `expected` names are found even on a server that lists nothing.
        """
        variables = guarded_read(place, variables_of, place, expected)
        if not variables:
            raise InputError(f"{place} holds no arrays: pass a file or a store in {FORMATS} format")
        return cls(place, variables)

    @cached_property
    def choice(self) -> Choice:
        """What could be meant as the data."""
        return Choice(self.variables)

    def find(self, name: str) -> str | None:
        """The path of the variable that a name stands for. MATLAB writes "run.u" for "run/u"."""
        return next((path for path in _spellings(name) if path in self.variables), None)

    def series(self, name: str | None) -> Series | None:
        """The arrays, one for each step, that a name stands for if it is that of no one array."""
        pattern = self._pattern(name)
        return self._all_series[pattern] if pattern else None

    def left_out_of(self, name: str) -> list[str]:
        """The arrays that look like steps of the series of a name, but are not in it."""
        pattern = self._pattern(name)
        return left_out(pattern, self._all_series[pattern], self.variables) if pattern else []

    def _pattern(self, name: str | None) -> str | None:
        if name is None or self.chosen is not None:
            return None
        path = self.find(name)
        if path is not None and self.variables[path].unusable not in (STRUCT, CELL):
            return None
        for spelling in _spellings(name):
            patterns = patterns_called(spelling, self._all_series)
            if len(patterns) > 1:
                raise InputError(
                    f"{name!r} in {self.place} may be any of {', '.join(patterns[:MAX_LISTED])}: "
                    "pass one of those names"
                )
            if patterns:
                return patterns[0]
        return None

    @cached_property
    def _all_series(self) -> dict[str, Series]:
        labels = cf.auxiliary_names(self.variables)  # a coordinate "t2" is no step of "t"
        data = {path: each for path, each in self.variables.items() if path not in labels}
        return series_among(data)

    def holds(self, name: str) -> bool:
        """Whether a name stands for a variable, or for a series of arrays."""
        return self.find(name) is not None or self.series(name) is not None

    def load(
        self,
        name: str | None,
        dimension: str | None = None,
        mask_invalid: bool = False,
        *,
        announce: bool = True,
    ) -> LabelledArray:
        """Open the variable of a name, or else the only candidate, decoded and with its labels.

        `dimension` is the name of time: of a dimension, or of a variable that holds the times.
        With `announce`, the log names any arrays that are passed over.
        """
        if self.chosen is not None:
            name = self.chosen
        elif name is None:
            name = self.choice.only(dimension, place=self.place, announce=announce)
        else:
            name = self.find(name) or name.strip("/")
        variable = self._usable_variable(name)

        store = variable.store() if variable.store else None  # before loading could hide it
        data = self._decoded(name, mask_invalid=mask_invalid)
        labels = guarded_read(self.place, cf.labels_of, self.variables, name, dimension)
        dims = labels.dims
        if dims and dims[-1] == COMPLEX_DIMENSION:
            pairs = LabelledArray(data).array()
            data = pairs[..., 0] + 1j * pairs[..., 1]
            dims = dims[:-1]

        units = variable.attributes.get("units")
        return LabelledArray(
            data=data,
            name=name or None,
            dims=dims,
            coordinates=labels.coordinates,
            units=None if units is None else text(units),
            space=variable.space,
            step=variable.step,
            orientation=variable.orientation,
            affine=variable.affine,
            attributes=labels.attributes,
            mappings=labels.mappings,
            bounds=labels.bounds,
            dating={**variable.file_dates, **dating_attributes(variable.attributes)},
            store=store,
            names=variable.names and partial(guarded_read, self.place, variable.names),
        )

    def _usable_variable(self, name: str) -> Variable:
        variable = self.variables.get(name)
        if (variable is None or variable.unusable) and self.series(name):
            raise InputError(
                f"{name!r} in {self.place} is one array for each step, which only a field can be: "
                "pass --time 0 (in Python, use from_timeseries)"
            )
        variable = variable or self.choice.arrays.get(name)
        if variable is None:
            raise InputError(f"{self.place} has no variable {name!r}: it holds {self.listing()}")
        if variable.unusable or not (variable.shape or name == self.chosen):
            raise InputError(
                f"{name!r} in {self.place} is {describe(variable)}: "
                "save it as an array of numbers, or choose another variable"
            )
        return variable

    def _decoded(self, name: str, *, mask_invalid: bool) -> Part | Source:
        """A variable's values, unpacked, and with NaN where they are missing."""
        variable = self.variables[name]
        stored = guarded_read(self.place, variable.load)
        working_dtype(stored.dtype)  # refuses a dtype that LAPACK cannot hold
        packing = Packing.of(
            variable.attributes,
            stored.dtype,
            subject=f"{name} in {self.place}" if name else str(self.place),
            mask_invalid=mask_invalid,
            default_fill=variable.default_fill,
        )
        if not packing.active:
            return stored
        if isinstance(stored, np.ndarray):
            return packing.decode(stored)
        (source,) = sources_of(stored)
        return source.decoded(packing)

    def listing(self) -> str:
        """List the arrays, with their shapes or with what is wrong with them."""
        return self.choice.listing()


def _spellings(name: str) -> tuple[str, ...]:
    return name, name.strip("/"), name.replace(".", "/")
