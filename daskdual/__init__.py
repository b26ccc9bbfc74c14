"""The singular value decomposition of dual matrices of any size, on Dask and Zarr."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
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

# Where the names are, from the quickest to import to the slowest. The command's --help needs none.
_HOMES = (
    "errors",
    "dual",
    "result",
    "planning.plan",
    "readers.matrices",
    "fields.timeseries",
    "stores.results",
    "decompose.accuracy",
    "decompose.exact",
    "jobs.library",
    "waves",
)


def __getattr__(name: str) -> _typing.Any:
    if name == "__version__":
        return _importlib.import_module("importlib.metadata").version("daskdual")
    if name == "plot":
        return _importlib.import_module("daskdual.plot")
    for home in _HOMES if name in __all__ else ():
        if found := getattr(_importlib.import_module(f"daskdual.{home}"), name, None):
            globals()[name] = found
            return found
    raise AttributeError(f"module 'daskdual' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
