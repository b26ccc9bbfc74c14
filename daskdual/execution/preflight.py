"""Find out what is wrong with a cluster before any work starts."""

import time
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import dask
from dask.utils import parse_timedelta

from daskdual.errors import RunError
from daskdual.files.guarded import writing
from daskdual.files.location import Location

if TYPE_CHECKING:
    from distributed import Client


def patience() -> float:
    """The seconds to wait for a scheduler, or for a first worker."""
    return float(parse_timedelta(dask.config.get("daskdual.timeout", "60s")))


def no_workers() -> RunError:
    """The error for a cluster that stayed empty."""
    return RunError(
        f"the cluster has had no workers for {patience():g} s: start some, or wait longer with "
        '--timeout (in Python, the Dask setting "daskdual.timeout")'
    )


def require_workers(client: "Client") -> None:
    """Wait for a worker, and check that the cluster runs this version of daskdual."""
    deadline, demand = time.monotonic() + patience(), None
    while not client.nthreads():
        # An adaptive cluster grows only for a task.
        demand = demand or client.submit(int, pure=False)
        if time.monotonic() > deadline:
            raise no_workers()
        time.sleep(0.1)

    def installed() -> str:  # nested, so that it travels whole to a process without daskdual
        try:
            return f"daskdual {__import__('daskdual').__version__}"
        except Exception as error:
            return f"no daskdual ({error})"

    ours = f"daskdual {version('daskdual')}"
    found = {"the scheduler": client.run_on_scheduler(installed)} | _ask(client, installed)
    if wrong := {who: f"has {what}" for who, what in found.items() if what != ours}:
        raise RunError(f"{_some(wrong)}: install {ours} on the scheduler and on every worker")


def require_paths(client: "Client", read: Sequence[Location], written: Sequence[Location]) -> None:
    """Check that every worker sees the places to be `read`, and a file put in each `written`."""
    for probe in written:
        writing(probe, probe.fs.pipe_file, probe.path, b"")
    places = [place for place in (*read, *written) if not _unseen([place])]
    answers = _ask(client, _unseen, places) if places else {}
    for probe in written:
        writing(probe, probe.remove)
    if wrong := {who: f"cannot see {what}" for who, what in answers.items() if what}:
        raise RunError(
            f"{_some(wrong)}: use storage that every worker mounts at the same path, or a URL "
            "that every worker has credentials for"
        )


def _unseen(places: Sequence[Location]) -> str | None:
    for place in places:
        try:
            if not place.exists():
                return str(place)
        except Exception as error:
            return f"{place} ({type(error).__name__})"
    return None


def _ask(client: "Client", question: Callable[..., Any], *args: Any) -> dict[str, Any]:
    """The answer of each worker that is still there to give one."""
    answers = client.run(question, *args, on_error="ignore")
    return {f"worker {address}": answer for address, answer in answers.items()}


def _some(faults: Mapping[str, str]) -> str:
    shown = [f"{who} {what}" for who, what in list(faults.items())[:3]]
    return "; ".join(shown) + (f"; and {len(faults) - 3} more" if len(faults) > 3 else "")
