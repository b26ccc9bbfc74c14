"""How passes tell whoever is listening how far they are."""

import importlib
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from html import escape
from typing import Any, TypeAlias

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


def bars() -> AbstractContextManager[None]:
    """Draw a bar for each pass inside the block, in a notebook or on standard error."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return listening(_notebook_bars()) if hasattr(shell, "kernel") else _terminal_bars()


def _notebook_bars() -> Listener:
    """Plain HTML, which needs no widget extension."""
    display = importlib.import_module("IPython.display")
    handle, start, last = display.DisplayHandle(), 0.0, 0.0
    current: str | None = None

    def tell(label: str, done: int, total: int) -> None:
        nonlocal handle, current, start, last
        now, show = time.monotonic(), handle.update
        if label != current:
            handle, current, start = display.DisplayHandle(), label, now
            show = handle.display
        elif done < total and now - last < 0.2:
            return
        last, current = now, label if done < total else None
        bar = f'<progress value="{done}" max="{total}"></progress>'
        show(display.HTML(f"{bar} {escape(label)}, {now - start:.1f} s"))

    return tell


@contextmanager
def _terminal_bars() -> Iterator[None]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    console = Console(stderr=True)
    tasks: dict[str, Any] = {}
    with Progress(*columns, TimeElapsedColumn(), console=console, redirect_stdout=False) as display:

        def tell(label: str, done: int, total: int) -> None:
            if label not in tasks:
                tasks[label] = display.add_task(label)
            display.update(tasks[label], completed=done, total=total)
            if done == total:
                del tasks[label]

        with listening(tell):
            yield
