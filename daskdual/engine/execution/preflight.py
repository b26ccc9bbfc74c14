"""Find out what is wrong with a cluster before any work starts."""

import time
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import dask
from dask.utils import parse_timedelta

from daskdual.errors import RunError
from daskdual.files.guarded import guarded_write
from daskdual.files.location import Location

if TYPE_CHECKING:
    from distributed import Client

POLL_SECONDS = 0.1  # between looks for a first worker
FAULTS_SHOWN = 3  # in a message, which would otherwise name every worker of a large cluster


def timeout_seconds() -> float:
    """The seconds to wait for a scheduler, or for a first worker."""
    return float(parse_timedelta(dask.config.get("daskdual.timeout", "60s")))


def no_workers_error() -> RunError:
    """The error for a cluster that stayed empty."""
    return RunError(
        f"the cluster has had no workers for {timeout_seconds():g} s: start some, or wait "
        'longer with --timeout (in Python, the Dask setting "daskdual.timeout")'
    )


def require_workers(client: "Client") -> None:
    """Wait for a worker, and check that the cluster runs this version of daskdual."""
    deadline = time.monotonic() + timeout_seconds()
    dummy_task = None
    while not client.nthreads():
        if dummy_task is None:  # an adaptive cluster grows only for a task
            dummy_task = client.submit(int, pure=False)
        if time.monotonic() > deadline:
            raise no_workers_error()
        time.sleep(POLL_SECONDS)
    _require_same_version(client)


def _require_same_version(client: "Client") -> None:
    def installed() -> str:  # nested, so that it travels whole to a process without daskdual
        try:
            return f"daskdual {__import__('daskdual').__version__}"
        except Exception as error:
            return f"no daskdual ({error})"

    expected = f"daskdual {version('daskdual')}"
    versions = {"the scheduler": client.run_on_scheduler(installed)}
    versions |= _ask_workers(client, installed)
    faults = {
        process: f"has {answer}" for process, answer in versions.items() if answer != expected
    }
    if faults:
        raise RunError(
            f"{_describe_faults(faults)}: install {expected} on the scheduler and on every worker"
        )


def require_paths(client: "Client", read: Sequence[Location], written: Sequence[Location]) -> None:
    """Check that every worker sees the places to be `read`, and a file put at each `written`."""
    for probe in written:
        guarded_write(probe, probe.fs.pipe_file, probe.path, b"")
    visible_here = [place for place in (*read, *written) if not _first_invisible([place])]
    answers = _ask_workers(client, _first_invisible, visible_here) if visible_here else {}
    for probe in written:
        guarded_write(probe, probe.remove)
    faults = {worker: f"cannot see {place}" for worker, place in answers.items() if place}
    if faults:
        raise RunError(
            f"{_describe_faults(faults)}: use storage that every worker mounts at the same path, "
            "or a URL that every worker has credentials for"
        )


def _first_invisible(places: Sequence[Location]) -> str | None:
    """Name the first place that the calling process cannot see, if there is one."""
    for place in places:
        try:
            if not place.exists():
                return str(place)
        except Exception as error:
            return f"{place} ({type(error).__name__})"
    return None


def _ask_workers(client: "Client", question: Callable[..., Any], *args: Any) -> dict[str, Any]:
    """The answer of each worker that is still there to give one."""
    answers = client.run(question, *args, on_error="ignore")
    return {f"worker {address}": answer for address, answer in answers.items()}


def _describe_faults(faults: Mapping[str, str]) -> str:
    clauses = [f"{process} {fault}" for process, fault in faults.items()]
    shown = clauses[:FAULTS_SHOWN]
    if len(clauses) > FAULTS_SHOWN:
        shown.append(f"and {len(clauses) - FAULTS_SHOWN} more")
    return "; ".join(shown)
