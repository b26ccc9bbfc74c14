"""`daskdual plan`: how `svd` would run."""

from daskdual.cli.cluster import ClusterOptions
from daskdual.cli.display import show
from daskdual.cli.inputs import Reading, Storage
from daskdual.cli.options import Checkpointing, Copying, InputPath, Json, ScratchPath, copy_setting
from daskdual.cli.svd import AlgorithmOptions


def plan(
    source: InputPath,
    algorithm: AlgorithmOptions,
    reading: Reading,
    cluster: ClusterOptions,
    storage: Storage,
    checkpoint: Checkpointing = True,
    scratch: ScratchPath = None,
    copy: Copying = True,
    as_json: Json = False,
) -> None:
    """Say how `svd` would run, without running it.

    It prints the passes over INPUT, and the memory and scratch space that they would take.
    """
    from daskdual.jobs.decomposition import Decomposition
    from daskdual.jobs.workspace import Workspace

    options = algorithm.checked()
    job = Decomposition(
        input=reading.open(source, storage),
        form=algorithm.chosen_form(reading),
        options=options,
        workspace=Workspace(space=storage.place(scratch or "."), checkpoint=checkpoint),
        cluster=cluster,
    )
    with copy_setting(copy):
        job_plan = job.plan()

    notes = []
    if reading.is_field:
        notes.append(
            "one more read comes first, for the means, the points to leave out and any copy"
        )
    elif reading.is_centered:
        notes.append("one more read comes first, for the means and the deviations of the columns")
    if len(job.sketches) > 1:
        largest_rank = job.sketches[-1].target.rank
        notes.append(
            f"this is the largest sketch, for rank {largest_rank}; smaller ones come first"
        )
    rows = [*job_plan._rows(), *(("note", note) for note in notes)]
    show(rows, job_plan.to_dict() | {"notes": notes}, as_json=as_json)
