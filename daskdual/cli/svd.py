"""`daskdual svd`, the main job."""

import logging
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Annotated, Any

from daskdual.blocked.preflight import require_paths
from daskdual.blocked.session import plan_job
from daskdual.blocked.workspace import Workspace
from daskdual.cli.cluster import Cluster
from daskdual.cli.display import facts, progress, show
from daskdual.cli.inputs import Input, Reading, Storage
from daskdual.cli.options import Checkpointing, InputPath, Json, Scratch, argument, option
from daskdual.decompose.checks import warn_of_rank
from daskdual.decompose.driver import randomized
from daskdual.decompose.options import Method, Options
from daskdual.errors import InputError, PathNotFoundError, RunError
from daskdual.fingerprint import digest
from daskdual.io.checkpoint import Checkpoint
from daskdual.io.publish import Output
from daskdual.io.result_store import open_svd, write_svd
from daskdual.location import Location
from daskdual.result import DualSVD, Form, summary_rows
from daskdual.storage import writing

log = logging.getLogger("daskdual")


@dataclass(frozen=True)
class Sketching:
    """The options of the algorithm."""

    rank: Annotated[int | None, option("--rank", "The number of components.", "R")] = None
    tol: Annotated[float | None, option("--tol", "Or the fewest that give RE1 <= T.", "T")] = None
    max_rank: Annotated[
        int | None, option("--max-rank", "Where --tol gives up. [default: 512]", "R")
    ] = None
    form: Annotated[Form, option("--form", "compact has a dual S and a dual-unitary V.")] = (
        "concise"
    )
    method: Annotated[Method, option("--method", "dual-qr is the paper's Algorithm 2.")] = (
        "projected"
    )
    oversampling: Annotated[int, option("--oversampling", "Extra columns of the sketch.", "P")] = 10
    power_iterations: Annotated[
        int, option("--power-iterations", "Each costs one more read.", "Q")
    ] = 2
    seed: Annotated[int, option("--seed", "Of the random test matrix.", "N")] = 0

    def options(self) -> Options:
        """The same, checked."""
        shared = self.rank, self.oversampling, self.power_iterations, self.method, self.seed
        return Options(*shared, tol=self.tol, max_rank=self.max_rank)


@dataclass(frozen=True)
class Keeping:
    """What becomes of an earlier result, and of the state between passes."""

    overwrite: Annotated[bool, option("--overwrite", "Replace a daskdual result at OUTPUT.")] = (
        False
    )
    skip_existing: Annotated[
        bool, option("--skip-existing", "Do nothing if OUTPUT is of this input and these options.")
    ] = False
    checkpoint: Checkpointing = True
    scratch: Scratch = None


def svd(
    source: InputPath,
    destination: Annotated[str, argument("OUTPUT", "Where to write the result, a Zarr group.")],
    sketching: Sketching,
    reading: Reading,
    cluster: Cluster,
    keeping: Keeping,
    storage: Storage,
    as_json: Json = False,
) -> None:
    """Compute the randomized dual SVD of INPUT, and store it at OUTPUT."""
    start, options = time.monotonic(), sketching.options()
    data = reading.open(source, storage)
    options.jobs(data.outline())
    output = Output(storage.place(destination), "result", keeping.overwrite)
    for file in data.files:
        if file.contains(output.target) or output.target.contains(file):
            raise InputError(
                f"the output {output.target} overlaps the input {file}: choose another"
            )
    scratch = storage.place(keeping.scratch) if keeping.scratch else output.work
    if any(place.contains(scratch) for place in (*data.files, output.target)):
        raise InputError(
            f"the scratch directory {scratch} overlaps the input or the output: move it"
        )
    identity = {
        "paths": list(map(str, data.files)),
        "fingerprint": data.fingerprint(),
        "reading": reading.record(),
    }

    f = _matching(output.target, identity, sketching) if keeping.skip_existing else None
    if skipped := f is not None:
        log.info("%s is up to date: skipping", output.target)
    else:
        with output.claimed():
            workspace = _workspace(scratch, output, keeping.checkpoint, identity, options)
            try:
                f = _compute(data, identity, sketching, cluster, workspace, output)
            except BaseException as failure:
                with suppress(OSError):
                    workspace.close(failure)
                raise
            workspace.close(None)
    assert f is not None
    warn_of_rank(f, depth=1)
    rows, seconds = summary_rows(f), time.monotonic() - start
    rows += [("output", str(output.target)), ("time", f"{seconds:.1f} s")]
    show(
        rows,
        facts(f) | {"output": str(output.target), "skipped": skipped, "seconds": seconds},
        as_json,
    )


def _matching(target: Location, identity: dict[str, Any], sketching: Sketching) -> DualSVD | None:
    """The stored result, if this run would only compute it again."""
    try:
        f = open_svd(target.url, storage_options=target.options)
    except (InputError, PathNotFoundError):
        return None
    wanted = sketching.form, sketching.options().to_dict()
    if (f.form, f.parameters) == wanted and identity.items() <= f.source.items():
        return f
    log.info("%s is of another input or other options", target)
    return None


def _workspace(
    scratch: Location, output: Output, durable: bool, identity: dict[str, Any], options: Options
) -> Workspace:
    # One name for each output, so that the next run finds whatever this one leaves.
    name = f"daskdual-{digest(str(output.target))[:12]}"
    if durable:
        return Checkpoint(
            scratch, name, identity["fingerprint"], digest(identity["reading"], options)
        )
    workspace = Workspace(scratch, name)
    workspace.close(None)
    return workspace


def _compute(
    data: Input,
    identity: dict[str, Any],
    sketching: Sketching,
    cluster: Cluster,
    workspace: Workspace,
    output: Output,
) -> DualSVD:
    options, outline = sketching.options(), data.outline()
    if data.lazy and (local := cluster.local()):
        plan_job(
            outline, options.jobs(outline)[0], local, workspace
        )  # refuse before starting anything
    with cluster.connect(data.lazy) as client, progress():
        if client:
            workspace.create()
            probes = [output.new_stage(), workspace.directory / "probe"]
            for probe in probes:
                writing(probe, probe.fs.pipe_file, probe.path, b"")
            require_paths(client, [*data.files, *probes])
        f = randomized(data.matrix(workspace), sketching.form, options, workspace)
        if data.fingerprint() != identity["fingerprint"]:
            raise RunError(
                "the input changed while it was being read: run again once it is written"
            )
        f = replace(f, source={**f.source, **identity})
        write_svd(f, output)
    return f
