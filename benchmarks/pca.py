"""The PCA of sparse log-counts: in memory, from a store, and larger than the workers."""

import tempfile
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask
import numpy as np
import zarr

import daskdual as dd
from benchmarks.harness import GiB, against_plan, in_turns, medians
from tests.support.counts import log_counts
from tests.support.memory import measured_command, worker_pids, workers
from tests.support.tables import table

RANK = 50
GENES = 2_000
CELLS_PER_BATCH = 40_000  # as they are generated
CELLS_PER_BLOCK = 10_000  # of the Dask array that the peers get
ENTRIES_PER_CHUNK = 2**20
REFERENCE_ACCURACY = 1e-8


def _true_values(X):
    """The leading singular values of a centred matrix, by ARPACK in double precision."""
    from sklearn.decomposition import PCA

    reference = PCA(RANK, svd_solver="arpack", tol=REFERENCE_ACCURACY)
    return reference.fit(X.astype(np.float64)).singular_values_


def _error(values, truth):
    return f"{np.abs(values / truth - 1).max():.0e}"


def _converged(X):
    """A fit that fails if any component misses its accuracy."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", dd.ConvergenceWarning)
        return dd.PCA(RANK).fit(X)


def _compared(runs, repeats, truth):
    """A row for each run, which returns singular values. The first is daskdual's."""
    times, errors = in_turns(runs, repeats, check=partial(_error, truth=truth))
    seconds = medians(times)
    ours = next(iter(runs))
    rows = []
    for name in runs:
        by_turn = np.divide(times[ours], times[name])
        ratio = f"{seconds[ours] / seconds[name]:.2f} ({by_turn.min():.2f} to {by_turn.max():.2f})"
        rows.append([name, f"{seconds[name]:.2f}", "" if name == ours else ratio, errors[name]])
    return rows


def pca(settings):
    """Sparse log-counts in memory at rank 50, beside scikit-learn's solvers."""
    from sklearn.decomposition import PCA

    def ours(X):
        return _converged(X).singular_values_

    def peer(X, solver):
        return PCA(RANK, svd_solver=solver, random_state=0).fit(X).singular_values_

    rows = []
    for cells, genes, filled, solvers in [
        (200_000, GENES, 0.08, ["arpack", "covariance_eigh"]),
        (100_000, 20_000, 0.03, ["arpack"]),  # the covariance and its eigenvectors take too long
    ]:
        X = log_counts(cells, genes, filled)
        _converged(X[:1_000, :1_000])  # so that no run pays for the imports
        runs = {"daskdual": partial(ours, X)}
        runs |= {f"scikit-learn, {solver}": partial(peer, X, solver) for solver in solvers}
        matrix = f"{cells:,} × {genes:,}, {X.nnz / cells / genes:.1%}"
        rows += [[matrix, *row] for row in _compared(runs, settings.repeats, _true_values(X))]
    table(["matrix", "run", "seconds", "daskdual over it", "error of σ"], rows)


@contextmanager
def _stored_counts(settings, cells, filled):
    """The path of a Zarr group in which anndata has written log-counts, as CSR."""
    from anndata.io import sparse_dataset, write_elem

    with tempfile.TemporaryDirectory(dir=settings.directory) as directory:
        path = Path(directory, "cells.zarr")
        group = zarr.open_group(path, mode="w")
        for seed in range(cells // CELLS_PER_BATCH):
            batch = log_counts(CELLS_PER_BATCH, GENES, filled, seed=seed)
            if seed:
                sparse_dataset(group["X"]).append(batch)
            else:
                write_elem(group, "X", batch, dataset_kwargs={"chunks": (ENTRIES_PER_CHUNK,)})
        yield path


def pca_stored(settings):
    """A stored CSR matrix on two workers, beside scanpy and dask-ml. Each gives the scores too."""
    import anndata
    import scanpy
    from anndata.experimental import read_elem_lazy
    from dask_ml.decomposition import PCA

    def blocks():
        return read_elem_lazy(zarr.open_group(path, mode="r")["X"], chunks=(CELLS_PER_BLOCK, -1))

    def ours():
        fitted = _converged(dd.open_dual(path, ordinary=True))
        U, S, _ = fitted.svd_
        (U.standard * S.standard).compute()
        return fitted.singular_values_

    def by_scanpy():
        cells = anndata.AnnData(blocks())
        scanpy.pp.pca(cells, n_comps=RANK)
        cells.obsm["X_pca"].compute()
        return np.sqrt(cells.uns["pca"]["variance"] * (cells.n_obs - 1))

    def by_dask_ml(**options):
        dense = blocks().map_blocks(lambda block: block.toarray(), meta=np.empty((0, 0), "f4"))
        fitted = PCA(RANK, svd_solver="randomized", random_state=0, **options)
        dask.compute(fitted.fit_transform(dense))
        return fitted.singular_values_

    with _stored_counts(settings, cells=200_000, filled=0.08) as path:
        truth = _true_values(anndata.io.read_elem(zarr.open_group(path, mode="r")["X"]))
        runs = {
            "daskdual": ours,
            "scanpy": by_scanpy,
            "dask-ml, as it comes": by_dask_ml,
            "dask-ml, four power iterations": partial(by_dask_ml, iterated_power=4),
        }
        with workers(memory="4GiB"):
            rows = _compared(runs, settings.repeats, truth)
    table(["run", "seconds", "daskdual over it", "error of σ"], rows)


def pca_scale(settings):
    """A stored CSR matrix larger than two workers of 1 GiB, and a tenth of it."""
    flags = ["--ordinary", "--center", "--rank", RANK]
    counts = (360_000, 3_600_000)
    filled = 0.04
    with (
        tempfile.TemporaryDirectory(dir=settings.directory) as scratch,
        _stored_counts(settings, counts[0], filled) as small,
        _stored_counts(settings, counts[1], filled) as large,
    ):
        paths = dict(zip(counts, (small, large), strict=True))

        def run(path):
            A = dd.centered(dd.open_dual(path, ordinary=True))
            f = dd.rcdsvd(A, RANK, scratch=scratch)
            f.to_zarr(path.with_name("library.zarr"), overwrite=True)
            return f._quality.sweeps, f.residuals.max()

        with workers() as client:
            pids = worker_pids(client)
            runs = {cells: partial(run, path) for cells, path in paths.items()}
            times, outcomes = in_turns(runs, settings.repeats, check=lambda outcome: outcome)
            assert worker_pids(client) == pids, "a worker was restarted"
        seconds = medians(times)

        rows = []
        for cells, path in paths.items():
            entries = zarr.open_array(path / "X" / "data").size
            plan, _ = measured_command("plan", path, *flags)
            _, peak = measured_command("svd", path, path.with_name("command.zarr"), *flags)
            sweeps, residual = outcomes[cells]
            sizes = f"{8 * entries / GiB:.2f} of {4 * cells * GENES / GiB:.1f}"
            measured = [sweeps, f"{residual:.0e}", f"{seconds[cells]:.1f}"]
            rows.append([f"{cells:,}", sizes, *measured, *against_plan(peak, plan)])
    memory = ["a worker's GiB, of planned", "the client's"]
    table(["rows", "GiB, of dense", "sweeps", "residual", "seconds", *memory], rows)
    print(f"Ten times the rows: {seconds[counts[1]] / seconds[counts[0]]:.1f} ×.\n")
