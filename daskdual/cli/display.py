"""What the commands print: log lines, progress bars, and summaries as text or JSON."""

import json
import logging
import math
import os
import re
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from daskdual.execution.progress import bars, listening
from daskdual.files.urls import SECRET, redact

if TYPE_CHECKING:
    from daskdual.result import DualSVD

log = logging.getLogger("daskdual")
_secrets: set[str] = set()


def keep_secret(options: Mapping[str, Any], sensitive: bool = False) -> None:
    """Hide the credentials among some storage options, wherever a library may quote them."""
    for name, item in options.items():
        hidden = sensitive or bool(SECRET.search(name))
        if isinstance(item, Mapping):
            keep_secret(item, hidden and "kwargs" not in name)
        elif hidden and isinstance(item, str) and len(item) > 3:
            _secrets.add(item)


def plain(text: str) -> str:
    """Text without secrets, and without the control codes that would steer a terminal."""
    for secret in _secrets:
        text = text.replace(secret, "***")
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda m: repr(m[0])[1:-1], redact(text))


class _Lines(logging.Handler):
    """One line a record, with the time unless a person is watching."""

    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        when = "" if sys.stderr.isatty() else time.strftime("%Y-%m-%dT%H:%M:%S%z ")
        print(f"{when}{level}{plain(self.format(record))}", file=sys.stderr, flush=True)


def start_logging(debug: bool) -> None:
    """Send daskdual's log to standard error, and Dask's only when debugging."""
    for stream in (sys.stdout, sys.stderr):  # a batch job may have no locale for ε and ×
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    log.setLevel(logging.DEBUG if debug else logging.INFO)
    roots = ("daskdual", "distributed", "tornado", "asyncio")
    # On import, Dask gives some of them and their children a handler, unless the root has one.
    if logging.lastResort and not logging.root.handlers:
        logging.root.addHandler(logging.lastResort)  # which other libraries would get anyway
    for name in {*roots, *(x for x in log.manager.loggerDict if x.split(".")[0] in roots)}:
        logger = logging.getLogger(name)
        logger.handlers = [_Lines() if debug or logger is log else logging.NullHandler()]
        logger.propagate = False


@contextmanager
def progress() -> Iterator[None]:
    """Show a bar for each pass on a terminal, and else log each pass and every minute of it."""
    if sys.stderr.isatty():
        with bars():
            yield
        return
    started: dict[str, float] = {}
    last = 0.0

    def tell(label: str, done: int, total: int) -> None:
        nonlocal last
        now = time.monotonic()
        if label not in started:
            started[label] = last = now
            log.info("%s", label)
        elif done == total:
            log.info("%s: done in %.1f s", label, now - started.pop(label))
        elif now - last > 60:
            last = now
            log.info("%s: %d%%", label, 100 * done // total)

    with listening(tell):
        yield


def answer(line: str) -> None:
    """Print to standard output. It is no fault if the reader has left, as `head` does."""
    try:
        print(line, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def show(rows: Sequence[Sequence[str]], data: Mapping[str, Any], as_json: bool) -> None:
    """Print a command's result: aligned columns, or one JSON object."""
    if as_json:
        answer(json.dumps(_finite(data), allow_nan=False))
        return
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        answer(plain("  ".join(map(str.ljust, row, widths)).rstrip()))


def _finite(data: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(data, Mapping):
        return {key: _finite(item) for key, item in data.items()}
    if isinstance(data, list | tuple):
        return [_finite(item) for item in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def facts(f: "DualSVD") -> dict[str, Any]:
    """The summary of a decomposition, as JSON has it."""
    tol = f.parameters.get("tol")
    return {
        "shape": f.shape,
        "dtype": str(f.U.dtype),
        "rank": f.rank,
        "form": f.form,
        "parameters": f.parameters,
        "input": f.source,
        "singular_values": f.S.standard.tolist(),
        "singular_values_infinitesimal": f.S.infinitesimal.tolist(),
        "variance_fraction": f.variance_fraction.tolist(),
        "residuals": f.residuals.tolist(),
        "separated": f.separated.tolist(),
        "unconverged": f._quality.unconverged,
        "sweeps": f._quality.sweeps,
        "re1": f.errors.re1,
        "re2": f.errors.re2,
        "error_floor": f.errors.floor,
        "tolerance_met": None if tol is None else f.errors.re1 <= tol,
        "time_unit": f.time_unit,
        "updates": f._quality.updates,
        "filled": getattr(f._labels, "filled", 0),
    }
