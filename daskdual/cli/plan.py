"""`daskdual plan`: how `svd` would run."""

from daskdual.cli.cluster import ClusterOptions
from daskdual.cli.display import show
from daskdual.cli.inputs import Reading, Storage
from daskdual.cli.options import Checkpointing, InputPath, Json, ScratchPath
from daskdual.cli.svd import Sketching


def plan(
    source: InputPath,
    sketching: Sketching,
    reading: Reading,
    cluster: ClusterOptions,
    storage: Storage,
    checkpoint: Checkpointing = True,
    scratch: ScratchPath = None,
    as_json: Json = False,
) -> None:
    """Print the passes, reads, tasks, memory and scratch space that `svd` would take."""
    from daskdual.jobs.job import Job

    (form, options), data = sketching.checked(), reading.open(source, storage)
    job = Job(data, form, options, storage.place(scratch or "."), checkpoint, cluster)
    chosen, demands = job.plan(), job.demands
    notes = []
    if reading.time is not None:
        notes.append(
            "one more read comes first, for the means, the points to leave out and any copy"
        )
    if len(demands) > 1:
        notes.append(
            f"this is the largest sketch, for rank {demands[-1].rank}; smaller ones come first"
        )
    show(
        [*chosen._rows(), *(("note", note) for note in notes)],
        chosen.to_dict() | {"notes": notes},
        as_json,
    )
