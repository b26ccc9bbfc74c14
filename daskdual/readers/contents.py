"""Choose among the variables of a file or a container, and load one with its labels, decoded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskdual.arrays.packing import Packing
from daskdual.arrays.parts import Part, working_dtype
from daskdual.engine.sources.dask_arrays import sources_of
from daskdual.engine.sources.source import Source
from daskdual.errors import InputError
from daskdual.files.guarded import guarded_read
from daskdual.files.location import Location
from daskdual.readers import cf
from daskdual.readers.coordinates import text
from daskdual.readers.formats import FORMATS, variables_of
from daskdual.readers.matlab import STRUCT
from daskdual.readers.variables import LabelledArray, Variable

# Classic NetCDF holds complex numbers as pairs along a last dimension of this name.
COMPLEX_DIMENSION = "_pfnc_complex"
MAX_LISTED = 30  # variables in one message, which has to stay readable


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

    def candidates(self, dimension: str | None = None) -> list[str]:
        """The names of the variables that could be meant as the data.

        Variables that have the given dimension are preferred, and then matrices and fields are
        preferred to vectors.
        """
        labels = cf.auxiliary_names(self.variables)
        usable = {
            name: variable
            for name, variable in self.variables.items()
            if not (variable.unusable or variable.secondary or name in labels)
        }
        with_dimension = {
            name: variable
            for name, variable in usable.items()
            if dimension in (variable.dims or ())
        }
        if with_dimension:
            usable = with_dimension
        matrices = [name for name, variable in usable.items() if _is_matrix_or_field(variable)]
        if matrices:
            outside_structs = [name for name in matrices if not self._is_in_struct(name)]
            return outside_structs or matrices
        return [name for name, variable in usable.items() if variable.shape]

    def _is_in_struct(self, name: str) -> bool:
        outermost = self.variables.get(name.partition("/")[0])
        return outermost is not None and outermost.unusable == STRUCT

    def find(self, name: str) -> str | None:
        """The path of the variable that a name stands for. MATLAB writes "run.u" for "run/u"."""
        spellings = (name, name.strip("/"), name.replace(".", "/"))
        return next((path for path in spellings if path in self.variables), None)

    def load(
        self, name: str | None, dimension: str | None = None, mask_invalid: bool = False
    ) -> LabelledArray:
        """Open the variable of a name, or else the only candidate, decoded and with its labels.

        `dimension` is the name of time: of a dimension, or of a variable that holds the times.
        """
        if self.chosen is not None:
            name = self.chosen
        elif name is None:
            name = self._only_candidate(dimension)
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
            store=store,
        )

    def _only_candidate(self, dimension: str | None) -> str:
        names = self.candidates(dimension)
        if not names:
            raise InputError(f"{self.place} holds no dense array of numbers: {self.listing()}")
        if len(names) > 1:
            raise InputError(
                f"{self.place} holds several variables: {self.listing(names)}. "
                "Choose with --variable (variable= in Python)"
            )
        return names[0]

    def _usable_variable(self, name: str) -> Variable:
        variable = self.variables.get(name)
        if variable is None:
            raise InputError(f"{self.place} has no variable {name!r}: it holds {self.listing()}")
        if variable.unusable or not (variable.shape or name == self.chosen):
            raise InputError(
                f"{name!r} in {self.place} is {_describe(variable)}: "
                "save it as a dense array of numbers, or choose another variable"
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

    def listing(self, names: Sequence[str] = ()) -> str:
        """List some variables, or all, with their shapes or with what is wrong with them."""
        entries = [
            f"{name or 'one array'} ({_describe(self.variables[name])})"
            for name in names or self.variables
        ]
        listing = ", ".join(entries[:MAX_LISTED])
        if len(entries) > MAX_LISTED:
            listing += f" and {len(entries) - MAX_LISTED} more"
        return listing


def _is_matrix_or_field(variable: Variable) -> bool:
    long_axes = [length for length in variable.shape if length > 1]
    return len(long_axes) >= 2


def _describe(variable: Variable) -> str:
    """The shape of a variable, or what it is instead of an array of numbers."""
    if variable.unusable:
        return variable.unusable
    if not variable.shape:
        return "one number"
    return " × ".join(map(str, variable.shape))
