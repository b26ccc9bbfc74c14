"""`daskdual svd`, the main job."""

import time
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Literal

from daskdual.cli.cluster import ClusterOptions
from daskdual.cli.display import show, summary_as_json
from daskdual.cli.inputs import Reading, Storage
from daskdual.cli.options import (
    Checkpointing,
    Copying,
    InputPath,
    Json,
    ScratchPath,
    argument,
    copy_setting,
    option,
)
from daskdual.errors import InputError

if TYPE_CHECKING:
    from daskdual.decompose.options import Options
    from daskdual.result import DualSVD

Form = Literal["concise", "compact"]
Method = Literal["projected", "dual-qr"]


@dataclass(frozen=True)
class AlgorithmOptions:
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
    method: Annotated[
        Method,
        option("--method", "dual-qr is the paper's Algorithm 2."),
    ] = "projected"
    oversampling: Annotated[int, option("--oversampling", "Extra columns of the sketch.", "P")] = 10
    power_iterations: Annotated[
        int | None, option("--power-iterations", "Run so many, converged or not.", "Q")
    ] = None
    accuracy: Annotated[
        float,
        option("--accuracy", "The residual to reach in each mode.", "E"),
    ] = 1e-4
    max_sweeps: Annotated[int, option("--max-sweeps", "The most reads to spend on that.", "N")] = 12
    derivative: Annotated[
        bool, option("--derivative", "Make U_i and V_i the derivatives of the vectors.")
    ] = False
    seed: Annotated[int, option("--seed", "Of the random test matrix.", "N")] = 0

    @property
    def chosen_form(self) -> Form:
        """The form that was asked for, or else the default, which depends on --derivative."""
        if self.form:
            return self.form
        return "compact" if self.derivative else "concise"

    def checked(self) -> "Options":
        """Check every option but the form, and return them as the library takes them."""
        from daskdual.decompose.options import Options

        options = asdict(self)
        del options["form"]
        return Options(**options)


@dataclass(frozen=True)
class OutputOptions:
    """What becomes of an earlier result, and of the state between passes."""

    overwrite: Annotated[
        bool,
        option("--overwrite", "Replace a daskdual result at OUTPUT."),
    ] = False
    skip_existing: Annotated[
        bool, option("--skip-existing", "Do nothing if OUTPUT is of this input and these options.")
    ] = False
    update: Annotated[
        bool, option("--update", "Add only the new steps of a field to a result at OUTPUT.")
    ] = False
    checkpoint: Checkpointing = True
    scratch: ScratchPath = None
    copy: Copying = True

    def __post_init__(self) -> None:
        if self.update and self.overwrite:
            raise InputError("--overwrite computes afresh, and --update does not: pass one of them")


def svd(
    source: InputPath,
    destination: Annotated[str, argument("OUTPUT", "Where to write the result, a Zarr group.")],
    algorithm: AlgorithmOptions,
    reading: Reading,
    cluster: ClusterOptions,
    output_options: OutputOptions,
    storage: Storage,
    as_json: Json = False,
) -> None:
    """Compute the randomized dual SVD of INPUT, and store it at OUTPUT."""
    from daskdual.jobs.job import Job
    from daskdual.jobs.updates import Update
    from daskdual.stores.output import Output

    start = time.monotonic()
    form = algorithm.chosen_form
    options = algorithm.checked()
    space = storage.place(output_options.scratch) if output_options.scratch else None
    output = Output(storage.place(destination), kind="result", overwrite=output_options.overwrite)
    update = Update(
        place=storage.place(source),
        infinitesimal=reading.infinitesimal,
        flags=reading.field_flags,
        form=form,
        options=options,
        cluster=cluster,
    )

    # Where there is no result to update yet, --update computes the first one.
    updated = update.run(output.target) if output_options.update else None
    if updated is not None:
        f, skipped = updated
    else:
        job = Job(
            input=reading.open(source, storage),
            form=form,
            options=options,
            space=space,
            checkpoint=output_options.checkpoint,
            cluster=cluster,
        )
        stored = job.stored(output) if output_options.skip_existing else None
        skipped = stored is not None
        with copy_setting(output_options.copy):
            f = job.run(output) if stored is None else stored
    _show_summary(f, str(output.target), start=start, skipped=skipped, as_json=as_json)


def _show_summary(f: "DualSVD", path: str, *, start: float, skipped: bool, as_json: bool) -> None:
    """Print the summary of a result, where it is stored, and the time since `start`."""
    from daskdual.summary import summary_rows

    rows = summary_rows(f)
    seconds = time.monotonic() - start
    rows += [("output", path), ("time", f"{seconds:.1f} s")]
    data = summary_as_json(f) | {"output": path, "skipped": skipped, "seconds": seconds}
    show(rows, data, as_json=as_json)
