"""The singular value decomposition of dual matrices of any size, on Dask and Zarr."""

from importlib.metadata import version as _version

from daskdual import plot
from daskdual.decompose.accuracy import (
    RelativeErrors,
    expected_error_bound,
    norm,
    quasi_metric,
    relative_errors,
)
from daskdual.decompose.exact import ccdsvd, cdsvd, qr
from daskdual.dual import DualArray
from daskdual.errors import (
    ConvergenceWarning,
    DaskDualError,
    ExistenceError,
    InputError,
    OutputExistsError,
    PathNotFoundError,
    RankWarning,
    RunError,
    TooLargeError,
)
from daskdual.fields.timeseries import from_timeseries
from daskdual.jobs.library import plan, rccdsvd, rcdsvd
from daskdual.planning.plan import Plan
from daskdual.readers.matrices import open_dual
from daskdual.result import DualNumber, DualSVD, Errors
from daskdual.stores.results import open_svd
from daskdual.waves import Wave, find_waves

__version__ = _version("daskdual")

__all__ = [
    "ConvergenceWarning",
    "DaskDualError",
    "DualArray",
    "DualNumber",
    "DualSVD",
    "Errors",
    "ExistenceError",
    "InputError",
    "OutputExistsError",
    "PathNotFoundError",
    "Plan",
    "RankWarning",
    "RelativeErrors",
    "RunError",
    "TooLargeError",
    "Wave",
    "ccdsvd",
    "cdsvd",
    "expected_error_bound",
    "find_waves",
    "from_timeseries",
    "norm",
    "open_dual",
    "open_svd",
    "plan",
    "plot",
    "qr",
    "quasi_metric",
    "rccdsvd",
    "rcdsvd",
    "relative_errors",
]
