"""What must hold before a job starts, and before its result is published."""

from collections.abc import Sequence

from daskdual.decompose.options import Options
from daskdual.errors import InputError, RunError
from daskdual.execution.preflight import require_paths, require_workers
from daskdual.execution.resources import active_client
from daskdual.files.identity import Origin, Sight
from daskdual.files.location import Location
from daskdual.passes.scratch import Scratch
from daskdual.result import DualSVD, Form
from daskdual.stores.output import Output

# The options that a result of format 1 does not record.
ADDED = {name: getattr(Options, name) for name in ("accuracy", "max_sweeps", "derivative")}


def other_options(f: DualSVD, form: Form, options: Options) -> list[str]:
    """The options in which a result was decomposed otherwise."""
    wanted = options.to_dict() | {"form": form}
    if "accuracy" not in f.parameters and options.power_iterations is None:
        wanted["power_iterations"] = 2  # the default of format 1
    stored = ADDED | dict(f.parameters) | {"form": f.form}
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


def require_unchanged(origin: Origin, sight: Sight) -> None:
    """Refuse a result of an input that has changed since the job began."""
    if origin.look().fingerprint != sight.fingerprint:
        raise RunError("the input changed while it was being read: run again once it is written")
