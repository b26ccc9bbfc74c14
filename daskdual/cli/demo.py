"""`daskdual demo`: the main job on a matrix made for the purpose."""

import logging
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

from daskdual.cli.cluster import ClusterOptions
from daskdual.cli.inputs import Reading, Storage
from daskdual.cli.options import Json, argument
from daskdual.cli.svd import AlgorithmOptions, OutputOptions, svd

if TYPE_CHECKING:
    from daskdual.dual import DualArray

log = logging.getLogger("daskdual")


class _Wave(NamedTuple):
    """A cosine that travels along the interval from 0 to 1."""

    amplitude: int
    crests: int  # in the interval
    period: int  # in time steps


WAVES = (
    _Wave(amplitude=3, crests=2, period=125),
    _Wave(amplitude=2, crests=5, period=50),
    _Wave(amplitude=1, crests=9, period=20),
)
RANK = 2 * len(WAVES)  # a travelling wave takes two modes
# The noise is 1% of the root mean square of the field, and of its time derivative.
FIELD_NOISE = 0.026
DERIVATIVE_NOISE = 0.003
POINTS_PER_CHUNK = 2_500  # so that the field is made in several tasks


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
        source = str(directory / "in.zarr")
        result = str(directory / "out.zarr")
        log.info("writing %s", source)
        noisy_waves().to_zarr(source)
        log.info("daskdual svd %s %s --rank %d --form compact", source, result, RANK)
        svd(
            source=source,
            destination=result,
            algorithm=AlgorithmOptions(rank=RANK, form="compact"),
            reading=Reading(),
            cluster=cluster,
            output_options=OutputOptions(),
            storage=Storage(),
            as_json=as_json,
        )


def noisy_waves(points: int = 20_000, steps: int = 500) -> "DualArray":
    """Make a field of three waves, points by steps, and its time derivative, under 1% of noise."""
    import dask.array as da
    import numpy as np

    from daskdual.dual import DualArray

    x = da.linspace(0, 1, points, chunks=POINTS_PER_CHUNK)[:, None]
    t = np.arange(steps)
    field = 0
    derivative = 0
    for wave in WAVES:
        phase = 2 * np.pi * (wave.crests * x - t / wave.period)
        field += wave.amplitude * np.cos(phase)
        derivative += wave.amplitude * np.sin(phase) * 2 * np.pi / wave.period
    generator = da.random.default_rng(seed=0)
    noise = generator.normal(size=(2, points, steps), chunks=(1, POINTS_PER_CHUNK, steps))
    return DualArray(field + FIELD_NOISE * noise[0], derivative + DERIVATIVE_NOISE * noise[1])
