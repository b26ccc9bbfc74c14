"""Import what only an extra installs."""

import importlib
from typing import Any

from daskdual.errors import MissingExtraError


def optional(module: str, extra: str, purpose: str) -> Any:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{purpose} needs {module} ({error}): pip install "daskdual[{extra}]"'
        ) from None
