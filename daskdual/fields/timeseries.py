"""A space × time field and its time derivative, or a change to it, as one dual matrix."""

from collections.abc import Mapping, Sequence
from typing import Any

from daskdual.dual import DualArray
from daskdual.fields.change import ChangedField
from daskdual.fields.opened import OpenedField
from daskdual.fields.options import FieldOptions, Gaps, Infinitesimal, Scheme
from daskdual.fields.reading.inputs import located


def from_timeseries(
    x: Any,
    time: int | str | tuple[int | str, int | str] | None = None,
    dt: float | None = None,
    scheme: Scheme = "central",
    center: bool = False,
    *,
    infinitesimal: Any = "time",
    weights: Any = None,
    variable: str | Sequence[str] | None = None,
    anomalies: str | None = None,
    detrend: bool = False,
    standardize: bool = False,
    gaps: Gaps = "error",
    mask: Any = None,
    max_step: Any = None,
    mask_invalid: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> DualArray:
    """The dual matrix whose parts are a field and its time derivative, or a change to it.

    Rows are the points of space in C order, and columns are time. Points that are missing at
    all times are left out, and so are steps with no value at all. Finding the points, and the
    means, reads the field once, here, on the active scheduler; empty steps cost two more reads.
    A lazy field stays lazy. If all workers are on this machine and Dask's temporary directory has
    room, that read leaves a decoded copy there for as long as the matrix lives, and no
    decomposition decodes the field again. The Dask setting ``daskdual.decoded-copy`` turns that
    off.

    Parameters
    ----------
    x : array, labelled object, path, or a list or a dict of those
        The field, with any number of space axes. A path is any that `open_dual` reads, or a
        glob. The objects of xarray, pandas, netCDF4, h5py, Zarr, nibabel and pint keep their
        labels. The items of a list are joined in time, or hold different variables.
    time : int or str, or a pair of those, optional
        The time axis, or a variable or a file's attribute that holds the times. By default the
        dimension that CF attributes or else its name mark as time, or failing that the last,
        unless it is space. A pair such as ``("member", "time")`` pools the members of an
        ensemble as further steps. Each of several files or items may then be one member.
    dt : float, optional
        The time step. By default it comes from the time coordinate, which may be uneven, or
        from a NIfTI header, and else is 1.
    scheme : {"central", "forward"}
        "central" is ``numpy.gradient`` with ``edge_order=2``. "forward" is the stencil
        (−3, 4, −1) / 2 of Wei, Ding and Wei, which drops the last two steps.
    center : bool
        Subtract each point's mean over the columns.
    infinitesimal : "time", None or a field
        What A_i is. "time" is the time derivative. None makes an ordinary matrix, whose steps
        may be any samples, in any order. Anything else is a *change* to the field: any input that
        `x` can be, the name of another variable in `x`, or one map for all steps. It is matched
        by its labels, and A_i is the derivative of A_s along it, through all the options below.
    weights : array, labelled object, str, path or "coslat", optional
        The weight of each point in the variance, such as its area. Rows are scaled by its
        square root, and points of weight 0 are left out. It may be a variable's name, or a file.
    variable : str or sequence of str, optional
        Which variable to read, if the path or the Dataset holds several. More than one go into
        one matrix, and may lie on different grids. `weights` and `mask` can then be dicts.
    anomalies : {"season", "month", "dayofyear", "hour", "year", "run"}, optional
        Subtract each point's mean over each such group of dates, on the field's own calendar,
        or over each run between the breaks of `max_step`.
    detrend : bool
        Subtract each point's mean and linear trend, in one least-squares fit with any anomalies.
    standardize : bool
        Divide each point by its deviation from that fit, or from its mean. Constant points are
        left out.
    gaps : {"error", "interpolate"}
        What to do about values that are missing at some times. Interpolation is linear in time
        and holds the ends. It leaves out a point of which more than half is missing.
    mask : array, labelled object, str or path, optional
        Keep only the points where this is neither 0 nor missing. It may be a variable's name,
        or a file.
    max_step : float or timedelta, optional
        A longer step is a break, which no difference crosses. So then is the end of each file
        that has no times, or whose times start again.
    mask_invalid : bool
        Take values outside the variable's valid range for missing. By default they are data,
        with a warning.
    storage_options : mapping, optional
        Passed to fsspec when the path is a URL.

    Returns
    -------
    DualArray
        It carries the field's grid, its times and its fit, and so do its decompositions. A copy,
        a real multiple and a slice in time keep them too. Any other operation drops them.

    Raises
    ------
    InputError
        If a point has a gap that is not to be filled, or the times of a time derivative repeat
        or run backwards.

    Examples
    --------
    >>> from_timeseries([[0, 1, 4, 9]]).infinitesimal
    array([[0., 2., 4., 6.]])
    """
    options = FieldOptions(
        variable=variable,
        time=time,
        dt=dt,
        scheme=scheme,
        center=center,
        weights=weights,
        anomalies=anomalies,
        detrend=detrend,
        standardize=standardize,
        gaps=gaps,
        mask=mask,
        max_step=max_step,
        mask_invalid=mask_invalid,
        infinitesimal=_kind_of(infinitesimal),
    )
    x = located(x, storage_options)
    if options.infinitesimal == "change":
        A, _ = ChangedField.open(x, infinitesimal, options, storage_options).read()
    else:
        A, _ = OpenedField.open(x, options).read()
    return A


def _kind_of(infinitesimal: Any) -> Infinitesimal:
    if infinitesimal is None:
        return None
    return "time" if isinstance(infinitesimal, str) and infinitesimal == "time" else "change"
