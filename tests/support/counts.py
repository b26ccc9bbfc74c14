"""Sparse log-counts like those of single cells: a few cell types over a flat floor of noise."""

import numpy as np
import scipy.optimize
import scipy.sparse

CELL_TYPES = 20
MARKER_SHARE = 0.1  # of the genes, that each type expresses differently
DEPTH_SPREAD = 0.3  # of the logarithm of a cell's molecules
CELLS_AT_ONCE = 20_000


def log_counts(cells, genes, filled, seed=0):
    """A float32 CSR array of log(1 + counts), about a share `filled` of which is not zero.

    Another seed gives other cells of the same types.
    """
    profiles = _profiles(genes)
    depth = scipy.optimize.brentq(
        lambda molecules: np.mean(-np.expm1(-molecules * profiles)) - filled, 1e-3, 1e9
    )
    generator = np.random.default_rng([seed, 1])
    batches = [
        _counts(min(CELLS_AT_ONCE, cells - start), profiles * depth, generator)
        for start in range(0, cells, CELLS_AT_ONCE)
    ]
    counts = scipy.sparse.vstack(batches, format="csr")
    counts.data = np.log1p(counts.data)
    return counts


def _profiles(genes):
    """For each cell type, the share of its molecules that each gene has."""
    generator = np.random.default_rng(0)
    is_marker = generator.random((CELL_TYPES, genes)) < MARKER_SHARE
    logarithms = generator.normal(size=genes) + is_marker * generator.normal(size=is_marker.shape)
    profiles = np.exp(logarithms)
    return profiles / profiles.sum(axis=1, keepdims=True)


def _counts(cells, means, generator):
    """Poisson counts of some cells, drawn molecule by molecule, with these means for each type."""
    types = generator.integers(len(means), size=cells)
    sizes = np.exp(generator.normal(-(DEPTH_SPREAD**2) / 2, DEPTH_SPREAD, size=cells))
    rows = []
    columns = []
    for cell_type, mean in enumerate(means):
        members = np.flatnonzero(types == cell_type)
        by_gene = generator.poisson(mean * sizes[members].sum())
        columns.append(np.repeat(np.arange(len(mean), dtype=np.int32), by_gene))
        by_cell = generator.multinomial(by_gene.sum(), sizes[members] / sizes[members].sum())
        rows.append(generator.permutation(np.repeat(members.astype(np.int32), by_cell)))
    places = np.concatenate(rows), np.concatenate(columns)
    ones = np.ones(len(places[0]), np.float32)
    return scipy.sparse.csr_array((ones, places), shape=(cells, means.shape[1]))
