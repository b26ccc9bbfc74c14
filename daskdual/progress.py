"""How passes tell whoever is listening how far they are."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskID,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)

Listener: TypeAlias = Callable[[str, int, int], None]
"""Called with the name of a pass, the tasks that are done, and the tasks in all."""

listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(callback: Listener) -> Iterator[None]:
    """Send the progress of every pass inside the block to `callback`."""
    token = listener.set(callback)
    try:
        yield
    finally:
        listener.reset(token)


@contextmanager
def bars() -> Iterator[None]:
    """Draw a bar on standard error for each pass inside the block."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    console = Console(stderr=True)
    tasks: dict[str, TaskID] = {}
    with Progress(*columns, TimeElapsedColumn(), console=console, redirect_stdout=False) as display:

        def tell(label: str, done: int, total: int) -> None:
            if label not in tasks:
                tasks[label] = display.add_task(label)
            display.update(tasks[label], completed=done, total=total)
            if done == total:
                del tasks[label]

        with listening(tell):
            yield
