"""`daskdual svd`, the main job."""

import time
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Literal

from daskdual.cli.cluster import ClusterOptions
from daskdual.cli.display import facts, show
from daskdual.cli.inputs import Reading, Storage
from daskdual.cli.options import Checkpointing, InputPath, Json, ScratchPath, argument, option
from daskdual.errors import InputError

if TYPE_CHECKING:
    from daskdual.decompose.options import Options

Form = Literal["concise", "compact"]
Method = Literal["projected", "dual-qr"]


@dataclass(frozen=True)
class Sketching:
    """The options of the algorithm."""

    rank: Annotated[int | None, option("--rank", "The number of components.", "R")] = None
    tol: Annotated[float | None, option("--tol", "Or the fewest that give RE1 <= T.", "T")] = None
    max_rank: Annotated[
        int | None, option("--max-rank", "Where --tol gives up. [default: 512]", "R")
    ] = None
    form: Annotated[
        Form | None,
        option("--form", "compact has a dual S. [default: concise; compact with --derivative]"),
    ] = None
    method: Annotated[Method, option("--method", "dual-qr is the paper's Algorithm 2.")] = (
        "projected"
    )
    oversampling: Annotated[int, option("--oversampling", "Extra columns of the sketch.", "P")] = 10
    power_iterations: Annotated[
        int | None, option("--power-iterations", "Run so many, converged or not.", "Q")
    ] = None
    accuracy: Annotated[float, option("--accuracy", "The residual to reach in each mode.", "E")] = (
        1e-4
    )
    max_sweeps: Annotated[int, option("--max-sweeps", "The most reads to spend on that.", "N")] = 12
    derivative: Annotated[
        bool, option("--derivative", "Make U_i and V_i the derivatives of the vectors.")
    ] = False
    seed: Annotated[int, option("--seed", "Of the random test matrix.", "N")] = 0

    def checked(self) -> "tuple[Form, Options]":
        """The form, and the rest."""
        from daskdual.decompose.options import Options

        options = asdict(self)
        return options.pop("form") or ("compact" if self.derivative else "concise"), Options(
            **options
        )


@dataclass(frozen=True)
class Keeping:
    """What becomes of an earlier result, and of the state between passes."""

    overwrite: Annotated[bool, option("--overwrite", "Replace a daskdual result at OUTPUT.")] = (
        False
    )
    skip_existing: Annotated[
        bool, option("--skip-existing", "Do nothing if OUTPUT is of this input and these options.")
    ] = False
    update: Annotated[
        bool, option("--update", "Add only the new steps of a field to a result at OUTPUT.")
    ] = False
    checkpoint: Checkpointing = True
    scratch: ScratchPath = None

    def __post_init__(self) -> None:
        if self.update and self.overwrite:
            raise InputError("--overwrite computes afresh, and --update does not: pass one of them")


def svd(
    source: InputPath,
    destination: Annotated[str, argument("OUTPUT", "Where to write the result, a Zarr group.")],
    sketching: Sketching,
    reading: Reading,
    cluster: ClusterOptions,
    keeping: Keeping,
    storage: Storage,
    as_json: Json = False,
) -> None:
    """Compute the randomized dual SVD of INPUT, and store it at OUTPUT."""
    from daskdual.jobs.job import Job
    from daskdual.jobs.updates import Update
    from daskdual.result import summary_rows
    from daskdual.stores.output import Output

    start, (form, options) = time.monotonic(), sketching.checked()
    space = storage.place(keeping.scratch) if keeping.scratch else None
    output = Output(storage.place(destination), "result", keeping.overwrite)
    update = Update(storage.place(source), asdict(reading), form, options, cluster)
    if done := keeping.update and update.run(output.target):
        f, skipped = done
    else:
        job = Job(reading.open(source, storage), form, options, space, keeping.checkpoint, cluster)
        stored = job.stored(output) if keeping.skip_existing else None
        f, skipped = stored or job.run(output), stored is not None
    rows, seconds = summary_rows(f), time.monotonic() - start
    rows += [("output", str(output.target)), ("time", f"{seconds:.1f} s")]
    show(
        rows,
        facts(f) | {"output": str(output.target), "skipped": skipped, "seconds": seconds},
        as_json,
    )
