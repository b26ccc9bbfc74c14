"""`daskdual svd`, the main job."""

import logging
import time
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Literal

from daskdual.cli.cluster import ClusterOptions
from daskdual.cli.display import show, summary
from daskdual.cli.inputs import Reading, Storage
from daskdual.cli.options import (
    Checkpointing,
    Copying,
    InputPath,
    Json,
    Purpose,
    ScratchPath,
    argument,
    copy_setting,
    option,
)
from daskdual.errors import InputError, StorageError

if TYPE_CHECKING:
    from daskdual.decompose.options import Options

Form = Literal["concise", "compact"]
Method = Literal["projected", "dual-qr"]

log = logging.getLogger("daskdual")


@dataclass(frozen=True)
class AlgorithmOptions:
    """The options of the algorithm."""

    rank: Annotated[
        int | None,
        option("--rank", "The number of modes to keep.", metavar="R", purpose=Purpose.MODES),
    ] = None
    tol: Annotated[
        float | None,
        option(
            "--tol",
            "Instead of a rank, keep the fewest modes that leave a relative error of at most T "
            "in A_s.",
            metavar="T",
            purpose=Purpose.MODES,
        ),
    ] = None
    max_rank: Annotated[
        int | None,
        option(
            "--max-rank",
            "The rank at which --tol gives up. [default: 512]",
            metavar="R",
            purpose=Purpose.MODES,
        ),
    ] = None
    form: Annotated[
        Form | None,
        option(
            "--form",
            "Only the compact form has the derivatives of the singular values. [default: "
            "concise; compact with --derivative, or for the change to a field]",
            purpose=Purpose.MODES,
        ),
    ] = None
    derivative: Annotated[
        bool,
        option(
            "--derivative",
            "Make the ε parts of U and V the derivatives of the singular vectors. This takes "
            "more reads.",
            purpose=Purpose.MODES,
        ),
    ] = False
    accuracy: Annotated[
        float,
        option(
            "--accuracy",
            "The relative residual at which a mode has converged.",
            metavar="E",
            purpose=Purpose.ACCURACY,
        ),
    ] = 1e-4
    max_sweeps: Annotated[
        int | None,
        option(
            "--max-sweeps",
            "The most sweeps to spend on converging: 12, or 60 of a sparse matrix. Each reads A_s "
            "once or twice: see `plan`.",
            metavar="N",
            purpose=Purpose.ACCURACY,
        ),
    ] = None
    oversampling: Annotated[
        int,
        option(
            "--oversampling",
            "The vectors to carry beyond the rank. More need fewer reads.",
            metavar="P",
            purpose=Purpose.ACCURACY,
        ),
    ] = 10
    power_iterations: Annotated[
        int | None,
        option(
            "--power-iterations",
            "Take exactly Q + 1 sweeps over A_s, whether or not the modes converge.",
            metavar="Q",
            purpose=Purpose.ACCURACY,
        ),
    ] = None
    method: Annotated[
        Method,
        option(
            "--method",
            "dual-qr is the slower Algorithm 2 of Wang, Zhou and Li.",
            purpose=Purpose.ACCURACY,
        ),
    ] = "projected"
    seed: Annotated[
        int,
        option("--seed", "The seed of the random start.", metavar="N", purpose=Purpose.ACCURACY),
    ] = 0

    def chosen_form(self, reading: Reading) -> Form:
        """The form that was asked for, or else the compact one if a response is sought."""
        if self.form:
            return self.form
        has_change = reading.is_field and reading.infinitesimal is not None
        return "compact" if self.derivative or has_change else "concise"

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
        bool, option("--overwrite", "Replace a daskdual result at OUTPUT.", purpose=Purpose.OUTPUT)
    ] = False
    skip_existing: Annotated[
        bool,
        option(
            "--skip-existing",
            "Do nothing if OUTPUT is the result of this input and these options.",
            purpose=Purpose.OUTPUT,
        ),
    ] = False
    update: Annotated[
        bool,
        option(
            "--update",
            "Read only the new time steps of a field, and add them to the result at OUTPUT. If "
            "there is none yet, compute it.",
            purpose=Purpose.OUTPUT,
        ),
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
    """Compute the leading modes of INPUT, and store them at OUTPUT.

    INPUT is a dual matrix A_s + A_i ε. With --time it is a field, and A_i is its time derivative
    or the change that --infinitesimal names. With --ordinary there is no A_i. INPUT may be Zarr,
    NetCDF, HDF5, AnnData, NIfTI, MATLAB, Parquet, .npy or .npz. Give the number of modes with
    --rank, or an error with --tol.
    """
    from daskdual.jobs.decomposition import Decomposition
    from daskdual.jobs.updates import Update
    from daskdual.jobs.workspace import Workspace
    from daskdual.stores.output import Output
    from daskdual.stores.results import open_svd

    start = time.monotonic()
    form = algorithm.chosen_form(reading)
    options = algorithm.checked()
    space = storage.place(output_options.scratch) if output_options.scratch else None
    output = Output(storage.place(destination), kind="result", overwrite=output_options.overwrite)
    update = Update(
        place=storage.place(source),
        infinitesimal=reading.infinitesimal,
        ordinary=reading.ordinary,
        flags=reading.field_flags,
        form=form,
        options=options,
        cluster=cluster,
        space=space,
    )

    # Where there is no result to update yet, --update computes the first one.
    with copy_setting(output_options.copy):
        updated = update.run(output.target) if output_options.update else None
    if updated is not None:
        _, skipped = updated
    else:
        job = Decomposition(
            input=reading.open(source, storage),
            form=form,
            options=options,
            workspace=Workspace(space=space, checkpoint=output_options.checkpoint),
            cluster=cluster,
        )
        skipped = output_options.skip_existing and job.stored(output) is not None
        if not skipped:
            with copy_setting(output_options.copy):
                job.run(output)

    # The factors of a fresh run have gone with its workers.
    try:
        rows, data = summary(open_svd(output.target.url, storage_options=output.target.options))
    except StorageError as error:  # a second run would be refused, as the result exists
        log.warning("the result is stored, but could not be read back for a summary: %s", error)
        rows, data = [], {}
    seconds = time.monotonic() - start
    rows += [("output", str(output.target)), ("time", f"{seconds:.1f} s")]
    data |= {"output": str(output.target), "skipped": skipped, "seconds": seconds}
    show(rows, data, as_json=as_json)
