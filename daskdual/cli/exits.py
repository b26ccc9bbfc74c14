"""Turn whatever ends a command into one message and an exit code."""

import functools
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from daskdual.cli.display import start_logging
from daskdual.errors import DaskDualError, RunError

FAILED, BAD_INPUT, ABOVE_LIMIT = 1, 2, 3
GRACE = 8  # seconds from a signal to the end of the process

log = logging.getLogger("daskdual")


class Stopped(BaseException):
    """A signal has asked the command to end."""

    def __init__(self, number: int) -> None:
        self.number = number


@contextmanager
def _stoppable() -> Iterator[None]:
    """Unwind on a signal, so that workers are closed. If that drags, or on a second one, exit."""

    def leave(number: int, frame: object = None) -> None:
        os._exit(128 + number)  # local workers watch this process, and end with it

    def later(seconds: float, function: Callable[..., None], *args: Any) -> None:
        timer = threading.Timer(seconds, function, args)
        timer.daemon = True
        timer.start()

    def unwind(number: int, frame: object) -> None:
        for each in before:
            signal.signal(each, leave)
        raise Stopped(number)

    def stop(number: int, frame: object) -> None:
        later(GRACE, leave, number)
        log.error("stopped by %s", signal.Signals(number).name)
        unwind(number, frame)

    def swallowed(event: Any) -> None:
        """Python drops an exception that lands in a finalizer, so raise this one again."""
        if not isinstance(event.exc_value, Stopped):
            hook(event)
            return
        signal.signal(event.exc_value.number, unwind)
        later(0.01, os.kill, os.getpid(), event.exc_value.number)

    main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, stop) for n in (signal.SIGINT, signal.SIGTERM) if main}
    hook, sys.unraisablehook = sys.unraisablehook, swallowed
    try:
        yield
    finally:
        sys.unraisablehook = hook
        for number, handler in before.items():
            if signal.getsignal(number) is stop:
                signal.signal(number, handler)


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """A command that ends with a message, and not with a traceback."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        debug = bool(os.environ.get("DASKDUAL_DEBUG"))
        start_logging(debug)
        try:
            with warnings.catch_warnings(), _stoppable():
                warnings.showwarning = lambda message, *_: log.warning("%s", message)
                command(**options)
        except typer.Exit:
            raise
        except Stopped as stop:
            raise typer.Exit(128 + stop.number) from None
        except Exception as error:
            log.error("%s", _explain(error), exc_info=debug)
            usage = isinstance(error, DaskDualError) and not isinstance(error, RunError)
            raise typer.Exit(BAD_INPUT if usage else FAILED) from None

    return run


def _explain(error: Exception) -> str:
    if isinstance(error, DaskDualError):
        return str(error)
    return f"{type(error).__name__}: {error}. Set DASKDUAL_DEBUG=1 to see where this came from"
