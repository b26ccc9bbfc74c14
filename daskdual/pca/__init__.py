"""Principal component analysis as a scikit-learn estimator, if scikit-learn is installed."""

from importlib import import_module
from typing import TYPE_CHECKING

from daskdual.errors import MissingExtraError

__all__ = ["PCA"]


def _find_estimator() -> type:
    """The estimator, or a class that names the extra: `help` and `import *` ask for every name."""
    try:
        from sklearn.utils.validation import validate_data  # noqa: F401  (new in 1.6)
    except ImportError as error:
        message = f'PCA needs scikit-learn 1.6 or later ({error}): pip install "daskdual[pca]"'
    else:
        estimator: type = import_module("daskdual.pca.estimator").PCA
        return estimator

    class PCA:
        __doc__ = message

        def __init__(self, *args: object, **kwargs: object) -> None:
            raise MissingExtraError(message)

    return PCA


if TYPE_CHECKING:
    from daskdual.pca.estimator import PCA
else:
    PCA = _find_estimator()
