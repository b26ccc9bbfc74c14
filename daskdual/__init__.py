"""The singular value decomposition of dual matrices of any size, on Dask and Zarr."""

from importlib.metadata import version as _version

from daskdual.blocked.plan import Plan
from daskdual.decompose.accuracy import (
    RelativeErrors,
    expected_error_bound,
    norm,
    quasi_metric,
    relative_errors,
)
from daskdual.decompose.exact import ccdsvd, cdsvd, qr
from daskdual.decompose.randomized import plan, rccdsvd, rcdsvd
from daskdual.dual import DualArray
from daskdual.errors import (
    DaskDualError,
    ExistenceError,
    InputError,
    OutputExistsError,
    PathNotFoundError,
    RankWarning,
    RunError,
    TooLargeError,
)
from daskdual.io.reading import open_dual
from daskdual.io.result_store import open_svd
from daskdual.result import DualNumber, DualSVD, Errors

__version__ = _version("daskdual")

__all__ = [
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
    "ccdsvd",
    "cdsvd",
    "expected_error_bound",
    "norm",
    "open_dual",
    "open_svd",
    "plan",
    "qr",
    "quasi_metric",
    "rccdsvd",
    "rcdsvd",
    "relative_errors",
]
