"""Code that may itself be running as a task, on a worker of a cluster."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


def current_worker() -> Any:
    """The worker whose task this thread is running, or None."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            return distributed.get_worker()
    return None


def is_restarted_if_killed() -> bool:
    """Whether this is a task in a process that its nanny would start again."""
    return bool(getattr(current_worker(), "nanny", None))


@contextmanager
def thread_released() -> Iterator[None]:
    """Let the worker of this task, if it is one, run other tasks while the block waits for them."""
    has_seceded = False
    if current_worker() is not None:
        with suppress(KeyError):  # the caller has seceded already
            sys.modules["distributed"].secede()
            has_seceded = True
    try:
        yield
    finally:
        if has_seceded:
            sys.modules["distributed"].rejoin()
