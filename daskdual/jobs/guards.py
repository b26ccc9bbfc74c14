"""What must hold before a job starts, and what its failures mean."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from daskdual.decompose.options import DEFAULT_MAX_SWEEPS, Options
from daskdual.engine.execution.preflight import require_paths, require_workers
from daskdual.engine.execution.resources import active_client
from daskdual.engine.passes.scratch import Scratch
from daskdual.errors import (
    AccessError,
    InputError,
    PathNotFoundError,
    RefusedError,
    StorageError,
)
from daskdual.files.globs import matches
from daskdual.files.identity import Origin
from daskdual.files.location import Location
from daskdual.linalg.lift import Form
from daskdual.result import DualSVD
from daskdual.stores.output import Output

# The options that a result of format 1 does not record. It counts as having their defaults.
ADDED_IN_FORMAT_2 = ("accuracy", "max_sweeps", "derivative")
FORMAT_1_POWER_ITERATIONS = 2


def ran_at_old_default(f: DualSVD, options: Options) -> bool:
    """Whether a result is of format 1, and the options leave to the default how long to iterate.

    That default was a fixed number of power iterations, and is now to converge.
    """
    return "accuracy" not in f.parameters and options.power_iterations is None


def differing_options(f: DualSVD, form: Form, options: Options) -> list[str]:
    """The names of the options in which a result was decomposed otherwise than is asked now."""
    wanted = options.to_dict() | {"form": form}
    if options.max_sweeps is None:  # an update has seen no matrix, but that of a field is dense
        wanted["max_sweeps"] = DEFAULT_MAX_SWEEPS
    if ran_at_old_default(f, options):
        wanted["power_iterations"] = FORMAT_1_POWER_ITERATIONS
    stored = {name: getattr(Options, name) for name in ADDED_IN_FORMAT_2}
    stored |= {**f.parameters, "form": f.form}
    return [name for name in wanted if stored.get(name) != wanted[name]]


def require_apart(files: Sequence[Location], output: Output, space: Location | None = None) -> None:
    """Refuse an output or a scratch directory that overlaps what it must not."""
    target = output.target
    for file in files:
        if file.contains(target) or target.contains(file):
            raise InputError(f"the output {target} overlaps the input {file}: choose another")
    if space and any(place.contains(space) for place in (*files, target)):
        raise InputError(f"the scratch directory {space} overlaps the input or the output: move it")


def require_shared(
    files: Sequence[Location], scratch: Scratch | None = None, output: Output | None = None
) -> None:
    """Check that the workers of the active cluster, if there is one, see all of a job's places."""
    if client := active_client():
        require_workers(client)
        probes = [output.new_stage()] if output else []
        if scratch:
            scratch.create()
            probes.append(scratch.directory / "probe")
        require_paths(client, files, probes)


@contextmanager
def noticing_lost_access(origin: Origin) -> Iterator[None]:
    """Take a refusal in mid-job for expired credentials, if the input as a whole is now refused.

    Some services, and signed URLs, say no more than that.
    """
    try:
        yield
    except (AccessError, RefusedError) as error:
        servers = [file for file in origin.files if file.is_in_bucket or file.is_web]
        try:
            for file in servers[:1]:
                matches(file)
        except (AccessError, RefusedError, PathNotFoundError):
            raise StorageError(
                f"access to {servers[0]} has ended since the job began ({error}). "
                "The credentials may have expired: renew them, then run again"
            ) from None
        raise
