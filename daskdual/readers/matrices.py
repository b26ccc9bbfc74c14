"""Open a dual matrix from any path."""

from collections.abc import Mapping, Sequence
from typing import Any

from daskdual.arrays.parts import Part, require_same_grid
from daskdual.dual import DualArray, as_matrix, matrix_shape, with_field, with_variables
from daskdual.dual.labels import common_labels, labels_of
from daskdual.errors import InputError
from daskdual.files.globs import matches
from daskdual.files.location import Location, PathLike
from daskdual.readers.contents import Contents
from daskdual.readers.parquet import open_parquet, parquet_files
from daskdual.readers.variables import LabelledArray, Selection

# The names under which the two parts are found unasked, whatever their case.
OWN_NAMES = ("standard", "infinitesimal")  # which daskdual itself writes
ORDINARY_NAME = "ordinary"  # under which it writes a matrix with no ε part
CONVENTIONAL_NAMES = (OWN_NAMES, ("a_s", "a_i"), ("as", "ai"))
RESULT_VARIABLES = {"U_standard", "S_standard"}  # which mark a stored decomposition


def open_dual(
    path: PathLike,
    infinitesimal: PathLike | None = None,
    *,
    variable: str | Sequence[str] | None = None,
    ordinary: bool = False,
    mask_invalid: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> DualArray:
    """Open a dual matrix, lazily where its format allows.

    The format is told by content: Zarr, NetCDF, HDF5, MATLAB, NIfTI, Parquet, .npy or .npz. Fill
    values and packing are decoded, and a sparse matrix stays sparse. An AnnData file stands for
    its X. A Parquet file, or a directory or a glob of them, is one matrix with labels, and needs
    no `ordinary`. Two such tables are matched by their labels.

    Parameters
    ----------
    path : str or path
        A path or an fsspec URL. It holds both parts: as "standard" and "infinitesimal", as A_s
        and A_i, as As and Ai, or as one m × n × 2 array with the standard part first.
    infinitesimal : str or path, optional
        Where A_i is, if `path` holds only A_s.
    variable : str or (str, str), optional
        The name of the m × n × 2 array, or the names of the two parts.
    ordinary : bool
        Open one matrix, with A_i = 0. Otherwise a missing part is an error.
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
    names = [variable] if isinstance(variable, str) else list(variable or ())
    if len(names) > 2:
        raise InputError(f"a dual matrix has two parts, but {len(names)} variables were named")
    if ordinary and (infinitesimal is not None or len(names) > 1):
        raise InputError("an ordinary matrix has no infinitesimal part: name only one matrix")
    expected = Selection([name for name in names if name]) if any(names) else OWN_NAMES
    contents = _contents_or_table(Location.of(path, storage_options), expected)
    if infinitesimal is not None:
        other_place = Location.of(infinitesimal, storage_options)
        other = _contents_or_table(other_place, expected, like=contents)
        return _open_two_files(contents, other, names, mask_invalid=mask_invalid)
    if isinstance(contents, DualArray):
        _refuse_names_in_table(names)
        return contents
    is_stored_as_ordinary = list(contents.variables) == [ORDINARY_NAME]
    if ordinary or is_stored_as_ordinary:
        return _open_ordinary(contents, names, mask_invalid=mask_invalid)
    return _open_both_parts(contents, names, mask_invalid=mask_invalid)


def _contents_or_table(
    place: Location, expected: Sequence[str], like: object = None
) -> Contents | DualArray:
    """The variables at a place, or the matrix of Parquet files, with its columns `like` another's.

    Parquet is looked for last, so that no other format pays a request for it.
    """
    try:
        return _contents_of_one_file(place, expected)
    except InputError:
        files = parquet_files(place)
        if not files:
            raise
    _, columns = labels_of(like)
    return open_parquet(files, like=columns)


def _refuse_names_in_table(names: Sequence[str]) -> None:
    if any(names):
        raise InputError("a Parquet table is one matrix, with no variables to name: leave that out")


def _open_two_files(
    standard: Contents | DualArray,
    infinitesimal: Contents | DualArray,
    names: Sequence[str],
    *,
    mask_invalid: bool,
) -> DualArray:
    """Open a dual matrix from a file for each part. A single name serves both."""
    first_name = names[0] if names else None
    last_name = names[-1] if names else None
    A_s, A_i = (
        _load_part(part, name, mask_invalid=mask_invalid) if isinstance(part, Contents) else part
        for part, name in [(standard, first_name), (infinitesimal, last_name)]
    )
    if isinstance(A_s, LabelledArray) and isinstance(A_i, LabelledArray):
        return _paired(standard=A_s, infinitesimal=A_i)
    if isinstance(A_s, DualArray) and isinstance(A_i, DualArray):
        _refuse_names_in_table(names)
    parts = [
        _with_names(part.array(), part) if isinstance(part, LabelledArray) else part
        for part in (A_s, A_i)
    ]
    return as_matrix(tuple(parts))


def _contents_of_one_file(place: Location, expected: Sequence[str]) -> Contents:
    files = matches(place)
    if len(files) > 1:
        raise InputError(
            f"{place} matches {len(files)} files, which can only be joined in time: pass --time"
        )
    return Contents.of(files[0], expected)


def _load_part(contents: Contents, name: str | None, *, mask_invalid: bool) -> LabelledArray:
    """Load one part from a file of its own. The name is ignored if the file's array has none."""
    if "" in contents.variables and not (name and contents.holds(name)):
        name = None
    return contents.load(name, mask_invalid=mask_invalid)


def _open_ordinary(contents: Contents, names: Sequence[str], *, mask_invalid: bool) -> DualArray:
    """Open the matrix of a name, or the only one, or else the standard part of a pair."""
    if not names:
        _refuse_result(contents)
        names = _conventional_names(contents)
    matrix = _load_part(contents, names[0] if names else None, mask_invalid=mask_invalid)
    values = matrix.array()[..., 0] if _is_stacked(matrix) else matrix.array()
    return _named(as_matrix(_with_names(values, matrix)), matrix)


def _open_both_parts(contents: Contents, names: Sequence[str], *, mask_invalid: bool) -> DualArray:
    """Open a dual matrix from one file, which holds two variables or one m × n × 2 array."""
    if not names:
        _refuse_result(contents)
        names = _conventional_names(contents)
    if len(names) == 2:
        standard_name, infinitesimal_name = names
        return _paired(
            standard=contents.load(standard_name, mask_invalid=mask_invalid),
            infinitesimal=contents.load(infinitesimal_name, mask_invalid=mask_invalid),
        )
    if names:
        name = names[0]
    else:
        _refuse_several_candidates(contents)
        name = None
    return _unstacked(contents.load(name, mask_invalid=mask_invalid), contents.place)


def _refuse_result(contents: Contents) -> None:
    if RESULT_VARIABLES.issubset(contents.variables):
        raise InputError(f"{contents.place} is a daskdual result: pass the matrix, or use open_svd")


def _refuse_several_candidates(contents: Contents) -> None:
    candidates = contents.choice.contenders()
    if len(candidates) > 1 and not any(
        contents.choice.arrays[name].unusable for name in candidates
    ):
        listing = contents.choice.listing(candidates + contents.choice.passed_over(candidates))
        raise InputError(
            f"{contents.place} holds several variables: {listing}. Name a "
            "field with --variable NAME --time DIM, a plain matrix with --variable NAME "
            "--ordinary, or the two parts of a dual one with --variable FIRST,SECOND (in Python, "
            "use variable=, in from_timeseries or in open_dual)"
        )


def _conventional_names(contents: Contents) -> list[str]:
    """The paths of the two parts if just one pair follows a convention, and else an empty list."""
    groups: dict[str, dict[str, str]] = {}  # the paths in each group, by their names in lower case
    for path in contents.variables:
        group, _, name = path.lower().rpartition("/")
        groups.setdefault(group, {})[name] = path
    pairs = [
        [paths[standard], paths[infinitesimal]]
        for paths in groups.values()
        for standard, infinitesimal in CONVENTIONAL_NAMES
        if standard in paths and infinitesimal in paths
    ]
    return pairs[0] if len(pairs) == 1 else []


def _is_stacked(array: LabelledArray) -> bool:
    return array.data.ndim == 3 and array.data.shape[2] == 2


def _unstacked(stacked: LabelledArray, place: Location | str) -> DualArray:
    """Split an m × n × 2 array into the two parts."""
    if _is_stacked(stacked):
        pairs = stacked.array()
        return _named(DualArray(pairs[..., 0], pairs[..., 1]), stacked)
    over_dims = f" over {stacked.dims}" if stacked.dims else ""
    raise InputError(
        f"{place} gives one array of shape {stacked.data.shape}{over_dims}, and no infinitesimal "
        "part: pass --ordinary for a plain matrix, --time DIM for a field, or --infinitesimal PATH "
        "or --variable FIRST,SECOND to name the second part (in Python, use ordinary=True, "
        "from_timeseries, a second path, or two names as variable=)"
    )


def _paired(*, standard: LabelledArray, infinitesimal: LabelledArray) -> DualArray:
    """Join two parts on one grid. A_i is transposed if its dimensions are those of A_s reversed."""
    dims = standard.dims or ()
    for dim in dims:
        if dim in standard.coordinates and dim in infinitesimal.coordinates:
            require_same_grid(
                dim, standard.coordinates[dim].values, infinitesimal.coordinates[dim].values
            )
    A_s = standard.array()
    A_i = infinitesimal.array()
    if infinitesimal.dims != dims and infinitesimal.dims == dims[::-1]:
        A_i = A_i.T
    A = DualArray(_with_names(A_s, standard), _with_names(A_i, infinitesimal))
    matrix_shape(A)  # refuses anything but a matrix
    return _named(A, standard, infinitesimal)


def _with_names(values: Part, array: LabelledArray) -> Part | DualArray:
    """Some values as a matrix with labels, if their file names its rows or its columns."""
    if array.names is None:
        return values
    return with_field(DualArray(values), common_labels(array.names()))


def _named(A: DualArray, *arrays: LabelledArray) -> DualArray:
    """Note the variables of a matrix for its summary, unless they have daskdual's own names."""
    names = tuple(array.name for array in arrays if array.name)
    return with_variables(A, () if names in (OWN_NAMES, (ORDINARY_NAME,)) else names)
