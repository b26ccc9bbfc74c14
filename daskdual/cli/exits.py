"""Turn whatever ends a command into one message and an exit code."""

import functools
import logging
import os
import warnings
from collections.abc import Callable
from typing import Any

import typer

from daskdual.cli.display import start_logging
from daskdual.errors import DaskDualError, RunError

FAILED, BAD_INPUT, ABOVE_LIMIT = 1, 2, 3

log = logging.getLogger("daskdual")


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """A command that ends with a message, and not with a traceback."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        debug = bool(os.environ.get("DASKDUAL_DEBUG"))
        start_logging(debug)
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_: log.warning("%s", message)
                command(**options)
        except typer.Exit:
            raise
        except Exception as error:
            log.error("%s", _explain(error), exc_info=debug)
            usage = isinstance(error, DaskDualError) and not isinstance(error, RunError)
            raise typer.Exit(BAD_INPUT if usage else FAILED) from None

    return run


def _explain(error: Exception) -> str:
    if isinstance(error, DaskDualError):
        return str(error)
    return f"{type(error).__name__}: {error}. Set DASKDUAL_DEBUG=1 to see where this came from"
