"""Open a dual matrix from any path."""

from collections.abc import Mapping, Sequence
from typing import Any

from daskdual.arrays.parts import require_same_grid
from daskdual.dual import DualArray, matrix_shape
from daskdual.errors import InputError
from daskdual.files.globs import matches
from daskdual.files.location import Location, PathLike
from daskdual.readers.contents import Contents
from daskdual.readers.variables import Labelled

PAIRS = (("standard", "infinitesimal"), ("a_s", "a_i"), ("as", "ai"))


def open_dual(
    path: PathLike,
    infinitesimal: PathLike | None = None,
    *,
    variable: str | Sequence[str] | None = None,
    mask_invalid: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> DualArray:
    """Open a dual matrix, lazily where its format allows.

    The format is told by content: Zarr, NetCDF, HDF5, MATLAB, NIfTI, .npy or .npz. Fill values
    and packing are decoded.

    Parameters
    ----------
    path : str or path
        A path or an fsspec URL. It holds both parts: as "standard" and "infinitesimal", as A_s
        and A_i, as As and Ai, or as one m × n × 2 array with the standard part first.
    infinitesimal : str or path, optional
        Where A_i is, if `path` holds only A_s.
    variable : str or (str, str), optional
        The name of the m × n × 2 array, or the names of the two parts.
    mask_invalid : bool
        Take values outside a variable's valid range for missing, so that an error locates them.
        By default they are data, with a warning.
    storage_options : mapping, optional
        Passed to fsspec when a path is a URL.

    Returns
    -------
    DualArray

    Raises
    ------
    PathNotFoundError
        If a path leads nowhere.
    InputError
        If the file is damaged, or if it is not clear which variables are meant.
    """
    names: list[str | None] = [variable] if isinstance(variable, str) else list(variable or ())
    if len(names) > 2:
        raise InputError(f"a dual matrix has two parts, but {len(names)} variables were named")
    expected = [name for name in names if name] or PAIRS[0]
    first = _only(Location.of(path, storage_options), expected)
    if infinitesimal is not None:
        second = _only(Location.of(infinitesimal, storage_options), expected)
        names = names or [None]
        s, i = (
            None if "" in c.variables else n for c, n in ((first, names[0]), (second, names[-1]))
        )
        return _pair(first.load(s, None, mask_invalid), second.load(i, None, mask_invalid))
    if not names and {"U_standard", "S_standard"} <= set(first.variables):
        raise InputError(f"{first.place} is a daskdual result: pass the matrix, or use open_svd")
    names = names or _conventional(first)
    if len(names) == 2:
        return _pair(*(first.load(name, None, mask_invalid) for name in names))
    if not names and len(several := first.candidates()) > 1:
        raise InputError(
            f"{first.place} holds several variables: {first.listing(several)}. Name the two parts "
            "with --variable S,I, or a field with --variable NAME --time DIM (in Python, "
            "variable=(S, I), or from_timeseries)"
        )
    field = first.load(names[0] if names else None, None, mask_invalid)
    if field.data.ndim == 3 and field.data.shape[2] == 2:
        return DualArray(field.data[..., 0], field.data[..., 1])
    raise InputError(
        f"{first.place} gives one array of shape {field.data.shape}"
        f"{f' over {field.dims}' if field.dims else ''}, and no infinitesimal part: name its time "
        "axis with --time, both parts with --variable S,I, or pass --infinitesimal (in Python, "
        "use from_timeseries, variable=(S, I), or a second path)"
    )


def _only(place: Location, expected: Sequence[str]) -> Contents:
    if len(files := matches(place)) > 1:
        raise InputError(
            f"{place} matches {len(files)} files, which can only be joined in time: pass --time"
        )
    return Contents.of(files[0], expected)


def _conventional(contents: Contents) -> list[str | None]:
    """The names of the two parts, if they follow a convention in just one group."""
    names = {tuple(name.lower().rpartition("/")[::2]): name for name in contents.variables}
    groups = sorted({group for group, _ in names})
    pairs: list[list[str | None]] = [
        [names[group, s], names[group, i]]
        for group in groups
        for s, i in PAIRS
        if (group, s) in names and (group, i) in names
    ]
    return pairs[0] if len(pairs) == 1 else []


def _pair(s: Labelled, i: Labelled) -> DualArray:
    turned = s.dims and i.dims and s.dims != i.dims and s.dims == i.dims[::-1]
    for dim in s.dims or ():
        a, b = s.coordinates.get(dim), i.coordinates.get(dim)
        if a and b:
            require_same_grid(dim, a.values, b.values)
    A = DualArray(s.data, i.data.T if turned else i.data)
    matrix_shape(A)
    return A
