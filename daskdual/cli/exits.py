"""Turn whatever ends a command into one message and an exit code."""

import functools
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any

import typer

from daskdual.cli.display import start_logging
from daskdual.errors import DaskDualError, RunError

# The exit codes.
FAILED = 1
BAD_INPUT = 2
ABOVE_LIMIT = 3
SIGNALLED = 128  # plus the signal's number, as shells report it

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# From a signal to the end of the process: the time that workers get to close in good order.
GRACE_SECONDS = 8
# Before a signal is sent again, so that the finalizer which swallowed it has returned.
RESEND_DELAY_SECONDS = 0.01

log = logging.getLogger("daskdual")


class Stopped(BaseException):
    """A signal has asked the command to end."""

    def __init__(self, signal_number: int) -> None:
        self.signal_number = signal_number


class _StopOnSignal:
    """A context that unwinds on a signal, so that workers are closed.

    If that drags, or on a second signal, the process exits at once.
    """

    def __enter__(self) -> None:
        self._received: int | None = None
        self._previous_handlers: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():  # no other may set handlers
            for number in STOP_SIGNALS:
                self._previous_handlers[number] = signal.signal(number, self._on_first_signal)
        self._previous_hook = sys.unraisablehook
        sys.unraisablehook = self._on_unraisable

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        sys.unraisablehook = self._previous_hook
        for number, handler in self._previous_handlers.items():
            # After a signal, the handler that exits at once stays in place.
            if signal.getsignal(number) == self._on_first_signal:
                signal.signal(number, handler)
        # A library that is interrupted in mid-step may fail as it unwinds.
        if self._received and isinstance(error, Exception):
            raise Stopped(self._received) from error

    def _on_first_signal(self, signal_number: int, frame: object) -> None:
        self._received = signal_number
        _call_later(GRACE_SECONDS, _exit_at_once, signal_number)
        log.error("stopped by %s", signal.Signals(signal_number).name)
        self._unwind(signal_number, frame)

    def _unwind(self, signal_number: int, frame: object) -> None:
        for number in self._previous_handlers:
            signal.signal(number, _exit_at_once)
        raise Stopped(signal_number)

    def _on_unraisable(self, event: Any) -> None:
        """Raise `Stopped` again if it has landed in a finalizer, where Python drops exceptions."""
        if not isinstance(event.exc_value, Stopped):
            self._previous_hook(event)
            return
        signal_number = event.exc_value.signal_number
        signal.signal(signal_number, self._unwind)
        _call_later(RESEND_DELAY_SECONDS, os.kill, os.getpid(), signal_number)


def _exit_at_once(signal_number: int, frame: object = None) -> None:
    os._exit(SIGNALLED + signal_number)  # local workers watch this process, and end with it


def _call_later(seconds: float, function: Callable[..., None], *args: Any) -> None:
    timer = threading.Timer(seconds, function, args)
    timer.daemon = True
    timer.start()


def with_exit_codes(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command, so that it ends with a message and an exit code, and not a traceback."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        debug = bool(os.environ.get("DASKDUAL_DEBUG"))
        start_logging(debug=debug)
        try:
            with warnings.catch_warnings(), _StopOnSignal():
                warnings.showwarning = lambda message, *_: log.warning("%s", message)
                command(**options)
        except typer.Exit:
            raise
        except Stopped as stop:
            raise typer.Exit(SIGNALLED + stop.signal_number) from None
        except Exception as error:
            log.error("%s", _explain(error), exc_info=debug)
            is_bad_input = isinstance(error, DaskDualError) and not isinstance(error, RunError)
            raise typer.Exit(BAD_INPUT if is_bad_input else FAILED) from None

    return run


def _explain(error: Exception) -> str:
    if isinstance(error, DaskDualError):
        return str(error)
    return f"{type(error).__name__}: {error}. Set DASKDUAL_DEBUG=1 to see where this came from"
