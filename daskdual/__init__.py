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
    from daskdual.dual import DualArray, DualNumber
    from daskdual.engine.planning.plan import Plan
    from daskdual.errors import (
        ConvergenceWarning,
        DaskDualError,
        DriftWarning,
        ExistenceError,
        InputError,
        OutputExistsError,
        PathNotFoundError,
        RankWarning,
        RunError,
        TooLargeError,
    )
    from daskdual.fields.timeseries import from_timeseries
    from daskdual.jobs.derivatives import jvp, vjp
    from daskdual.jobs.library import plan, rccdsvd, rcdsvd
    from daskdual.linalg.error_estimates import Errors
    from daskdual.pca import PCA
    from daskdual.readers.matrices import open_dual
    from daskdual.result import DualSVD
    from daskdual.stores.results import open_svd
    from daskdual.tables.centering import centered
    from daskdual.waves import Wave, find_waves

__all__ = [
    "PCA",
    "ConvergenceWarning",
    "DaskDualError",
    "DriftWarning",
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
    "centered",
    "expected_error_bound",
    "find_waves",
    "from_timeseries",
    "jvp",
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
    "vjp",
]

# Where the names are, from the quickest to import to the slowest. The command's --help needs none.
_HOMES = (
    "errors",
    "dual",
    "result",
    "engine.planning.plan",
    "readers.matrices",
    "decompose.accuracy",
    "decompose.exact",
    "tables.centering",
    "fields.timeseries",
    "stores.results",
    "jobs.library",
    "jobs.derivatives",
    "waves",
    "pca",
)


def __getattr__(name: str) -> _typing.Any:
    if name == "__version__":
        return _importlib.import_module("importlib.metadata").version("daskdual")
    if name == "plot":
        return _importlib.import_module("daskdual.plot")
    if name in __all__:
        for home in _HOMES:
            module = _importlib.import_module(f"daskdual.{home}")
            if hasattr(module, name):
                globals()[name] = getattr(module, name)
                return globals()[name]
    raise AttributeError(f"module 'daskdual' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})
