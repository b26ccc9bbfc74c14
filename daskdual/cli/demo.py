"""`daskdual demo`: the main job on a matrix made for the purpose."""

import logging
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from daskdual.cli.cluster import ClusterOptions
from daskdual.cli.inputs import Reading, Storage
from daskdual.cli.options import Json, argument
from daskdual.cli.svd import Keeping, Sketching, svd

if TYPE_CHECKING:
    from daskdual.dual import DualArray

log = logging.getLogger("daskdual")


def demo(
    cluster: ClusterOptions,
    directory: Annotated[
        Path | None, argument("DIRECTORY", "Keep in.zarr and out.zarr here.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Store a noisy field of three travelling waves with its time derivative, and decompose it."""
    with ExitStack() as stack:
        if directory is None:
            directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="daskdual-")))
        source, result = str(directory / "in.zarr"), str(directory / "out.zarr")
        log.info("writing %s", source)
        waves().to_zarr(source)
        log.info("daskdual svd %s %s --rank 6 --form compact", source, result)
        sketching = Sketching(rank=6, form="compact")
        svd(source, result, sketching, Reading(), cluster, Keeping(), Storage(), as_json)


def waves(points: int = 20_000, steps: int = 500) -> "DualArray":
    """Waves with periods of 125, 50 and 20 steps, under 1% of noise."""
    import dask.array as da
    import numpy as np

    from daskdual.dual import DualArray

    x = da.linspace(0, 1, points, chunks=2_500)[:, None]
    t = np.arange(steps)
    field = rate = 0
    for height, crests, period in ((3, 2, 125), (2, 5, 50), (1, 9, 20)):
        phase = 2 * np.pi * (crests * x - t / period)
        field += height * np.cos(phase)
        rate += height * np.sin(phase) * 2 * np.pi / period
    noise = da.random.default_rng(0).normal(size=(2, points, steps), chunks=(1, 2_500, steps))
    return DualArray(field + 0.026 * noise[0], rate + 0.003 * noise[1])
