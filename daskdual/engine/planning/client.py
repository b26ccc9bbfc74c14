"""What a job takes of the client's memory, and how large a Krylov space that leaves room for."""

from daskdual.arrays.limits import MEMORY_LIMIT
from daskdual.engine.planning.plan import Demand, Layout, Steering
from daskdual.engine.sources.block_matrix import BlockMatrix
from daskdual.linalg.products import double_precision

IDLE_CLIENT_BYTES = 300 * 2**20  # with its libraries, and the scheduler of a local cluster
BYTES_PER_TASK = 2**14  # in the graph of a pass, and again in that scheduler

CLIENT_SHARE = 1 / 2  # the most of the client's memory that a way to save reads may take

# A Krylov space of more blocks restarts less often, but takes more memory.
FEWEST_BLOCKS = 3
MOST_BLOCKS = 16
KRYLOV_SHARE = 1 / 4  # of the client's memory
MOST_KRYLOV_BYTES = 2**30  # beyond which more blocks cost more to orthogonalise than they save

# How many arrays of each kind are alive at once. A local cluster's scheduler lies in the client,
# and holds copies of those that travel.
BLOCKS_IN_TRANSIT = 6  # W and its image
SKETCHES_WHILE_DECIDING = 9  # W, the gathered Z* A, and the work of its SVD
GRAM_MATRICES = 5  # A* A, its eigenvectors, and LAPACK's workspace
ARRAYS_PER_DERIVATIVE_BLOCK = 3  # the block, its image, and a copy of either


def client_memory(part: BlockMatrix, demand: Demand, layout: Layout) -> int:
    """The most bytes that the arrays of a job take in the client, at any stage."""
    n = part.shape[1]
    steering = layout.steering
    held_throughout = 0
    stages = [SKETCHES_WHILE_DECIDING * n * demand.columns * part.dtype.itemsize]
    if steering.gram:
        held_throughout = n * n * double_precision(part.dtype).itemsize
        stages.append(GRAM_MATRICES * held_throughout)
    if layout.of_adjoint:
        stages.append(
            client_memory(part.adjoint(), demand.without_derivatives(), layout.of_adjoint)
        )
    elif demand.converging:
        blocks = min(steering.blocks, demand.sweeps) + 1 + BLOCKS_IN_TRANSIT
        stages.append(blocks * _block_bytes(part, steering))
    if demand.derivative_sweeps:
        stages.append(stages[0] + steering.blocks * _derivative_block_bytes(part, demand))
    return held_throughout + max(stages)


def with_blocks(steering: Steering, part: BlockMatrix, demand: Demand) -> Steering:
    """Give a way to steer as many blocks of a Krylov space as the client has room for."""
    block_bytes = _block_bytes(part, steering)
    if demand.derivative_sweeps:
        block_bytes = max(block_bytes, _derivative_block_bytes(part, demand))
    room = min(int(KRYLOV_SHARE * MEMORY_LIMIT), MOST_KRYLOV_BYTES)
    return steering._replace(blocks=min(MOST_BLOCKS, max(FEWEST_BLOCKS, room // block_bytes)))


def fits_in_client(part: BlockMatrix, demand: Demand, layout: Layout) -> bool:
    """Whether a layout that only saves time leaves the client enough of its memory."""
    return client_memory(part, demand, layout) <= CLIENT_SHARE * MEMORY_LIMIT


def _block_bytes(part: BlockMatrix, steering: Steering) -> int:
    return part.shape[1] * max(steering.width, 1) * part.dtype.itemsize


def _derivative_block_bytes(part: BlockMatrix, demand: Demand) -> int:
    itemsize = double_precision(part.dtype).itemsize
    return ARRAYS_PER_DERIVATIVE_BLOCK * part.shape[1] * demand.width * itemsize
