"""Choose among the variables at a path, and load one with its labels, decoded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskdual.arrays.packing import Packing
from daskdual.arrays.parts import Part, working_dtype
from daskdual.errors import InputError
from daskdual.files.guarded import reading
from daskdual.files.location import Location
from daskdual.readers import cf
from daskdual.readers.formats import FORMATS, variables_of
from daskdual.readers.variables import Labelled, Variable
from daskdual.sources.dask_arrays import source_array, sources_of
from daskdual.sources.source import Source


@dataclass(frozen=True)
class Contents:
    """The variables at one path."""

    place: Location
    variables: dict[str, Variable]

    @classmethod
    def of(cls, place: Location, expected: Sequence[str] = ()) -> "Contents":
        """List them, without reading their values."""
        variables = reading(place, variables_of, place, expected)
        if not variables:
            raise InputError(f"{place} holds no arrays: pass a file or a store in {FORMATS} format")
        return cls(place, variables)

    def candidates(self, dimension: str | None = None) -> list[str]:
        """The matrices and fields that could be meant: those with a dimension, if any has it."""
        labels = cf.auxiliary(self.variables)
        usable = {
            n: v for n, v in self.variables.items() if not (v.unusable or v.alias or n in labels)
        }
        usable = {n: v for n, v in usable.items() if dimension in (v.dims or ())} or usable
        proper = [n for n, v in usable.items() if sum(length > 1 for length in v.shape) > 1]
        return proper or [n for n, v in usable.items() if v.shape]

    def load(
        self, name: str | None, dimension: str | None = None, mask_invalid: bool = False
    ) -> Labelled:
        """The variable with this name, or else the only candidate."""
        if name is None:
            names = self.candidates(dimension)
            if not names:
                raise InputError(f"{self.place} holds no dense array of numbers: {self.listing()}")
            if len(names) > 1:
                raise InputError(
                    f"{self.place} holds several variables: {self.listing(names)}. "
                    "Choose with --variable (variable= in Python)"
                )
            (name,) = names
        if (variable := self.variables.get(name := name.strip("/"))) is None:
            raise InputError(f"{self.place} has no variable {name!r}: it holds {self.listing()}")
        if variable.unusable or not variable.shape:
            raise InputError(
                f"{name!r} in {self.place} is {variable.unusable or 'one number'}: "
                "save it as a dense array of numbers, or choose another variable"
            )
        data, dims = self._decoded(name, mask_invalid), variable.dims
        if dims and dims[-1] == "_pfnc_complex":  # as classic NetCDF holds complex numbers
            data, dims = data[..., 0] + 1j * data[..., 1], dims[:-1]
        found = reading(self.place, cf.coordinates, self.variables, name)
        units = variable.attributes.get("units")
        units = None if units is None else cf.text(units)
        return Labelled(
            data,
            name or None,
            dims,
            found,
            units,
            variable.space,
            variable.step,
            variable.orientation,
            variable.affine,
        )

    def _decoded(self, name: str, mask_invalid: bool) -> Part:
        variable, subject = self.variables[name], f"{name} in {self.place}" if name else self.place
        data = reading(self.place, variable.load)
        working_dtype(data.dtype)
        marks = variable.attributes
        packing = Packing.of(marks, data.dtype, str(subject), mask_invalid, variable.default_fill)
        if isinstance(data, np.ndarray):
            return packing.decode(data) if packing.active else data
        if packing.active:
            data = (data if isinstance(data, Source) else sources_of(data)[0]).decoded(packing)
        return source_array(data, "read") if isinstance(data, Source) else data

    def listing(self, names: Sequence[str] = ()) -> str:
        """Some variables, or all, with their shapes or with what is wrong with them."""
        chosen = [(name, self.variables[name]) for name in names or self.variables]
        shown = [
            f"{name or 'one array'} ({v.unusable or ' × '.join(map(str, v.shape)) or 'one number'})"
            for name, v in chosen
        ]
        return ", ".join(shown[:30]) + (f" and {len(shown) - 30} more" if len(shown) > 30 else "")
