"""Matrices to test with, and what dense NumPy says of them. Nothing here calls an algorithm."""

import collections
from contextlib import contextmanager
from functools import partial
from unittest import mock

import dask
import dask.array as da
import numpy as np
import zarr
from zarr.storage import LocalStore, WrapperStore

import daskdual as dd
from daskdual.engine.execution.executors import Executor

DTYPES = ["float64", "complex128", "float32", "complex64"]
RANDOMIZED = {
    f"{function.__name__}-{method}": partial(function, method=method)
    for function in (dd.rccdsvd, dd.rcdsvd)
    for method in ("projected", "dual-qr")
}
ALL = {"ccdsvd": dd.ccdsvd, "cdsvd": dd.cdsvd, **RANDOMIZED}


def H(x):
    return x.conj().T


def gaussian(rng, shape, dtype="float64"):
    x = rng.standard_normal(shape)
    return (x + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else x).astype(dtype)


def full(m, n, dtype="float64", seed=0):
    rng = np.random.default_rng(seed)
    return dd.DualArray(gaussian(rng, (m, n), dtype), gaussian(rng, (m, n), dtype))


def low_rank(m, n, r, dtype="float64", seed=0):
    """B C for dual B and C: it has an exact dual SVD of rank r."""
    rng = np.random.default_rng(seed)
    B_s, B_i, C_s, C_i = (gaussian(rng, shape, dtype) for shape in [(m, r)] * 2 + [(r, n)] * 2)
    return dd.DualArray(B_s @ C_s, B_i @ C_s + B_s @ C_i)


def with_spectrum(m, n, values, dtype="float64", seed=0):
    """A_s with these singular values, and a Gaussian A_i."""
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(gaussian(rng, (k, len(values)), dtype))[0] for k in (m, n))
    return dd.DualArray(((U * values) @ H(V)).astype(dtype), gaussian(rng, (m, n), dtype))


def chunked(A, chunks, other=None):
    return dd.DualArray(
        da.from_array(A.standard, chunks), da.from_array(A.infinitesimal, other or chunks)
    )


def parts(X):
    """The two parts as NumPy arrays in double precision."""
    return [
        np.asarray(x).astype(np.result_type(x.dtype, float)) for x in (X.standard, X.infinitesimal)
    ]


def product(f):
    (U, U_i), (S, S_i), (V, V_i) = map(parts, f)
    return (U * S) @ H(V), (U_i * S + U * S_i) @ H(V) + (U * S) @ H(V_i)


def errors(A, f):
    return [
        np.linalg.norm(a - b) / np.linalg.norm(a) for a, b in zip(parts(A), product(f), strict=True)
    ]


def optimum(A, r):
    """The best dual matrix of rank r."""
    A_s, A_i = parts(A)
    U, S, Vh = np.linalg.svd(A_s, full_matrices=False)
    U, S, Vh = U[:, :r], S[:r], Vh[:r]
    outside = A_i - U @ (H(U) @ A_i)
    return (U * S) @ Vh, A_i - (outside - outside @ H(Vh) @ Vh)


def tolerance(dtype):
    return 500 * float(np.finfo(dtype).eps)


def assert_close(actual, desired, tol):
    actual, desired = np.asarray(actual), np.asarray(desired)
    assert actual.shape == desired.shape
    assert np.abs(actual - desired).max() <= tol * np.abs(desired).max()


def assert_optimal(A, f, tol):
    for actual, desired in zip(product(f), optimum(A, f.rank), strict=True):
        assert_close(actual, desired, tol)


def assert_dual_unitary(X, tol):
    X_s, X_i = parts(X)
    assert_close(H(X_s) @ X_s, np.eye(X.shape[1]), tol)
    assert np.abs(H(X_s) @ X_i + H(X_i) @ X_s).max() <= tol * max(np.linalg.norm(X_i, 2), 1)


def assert_same_factors(f, g, tol=1e-9):
    for X, Y in zip(f, g, strict=True):
        for x, y in zip(parts(X), parts(Y), strict=True):
            np.testing.assert_allclose(x, y, rtol=0, atol=tol * max(np.abs(y).max(), 1))


class CountingStore(WrapperStore):
    """Counts the reads of each chunk."""

    reads = collections.Counter()  # noqa: RUF012 (Zarr copies its stores)

    async def get(self, key, *args, **kwargs):
        if "/c/" in key:
            self.reads[key] += 1
        return await super().get(key, *args, **kwargs)

    @classmethod
    def passes(cls, name):
        """How often the chunks of an array were read."""
        return {count for key, count in cls.reads.items() if key.startswith(name)}


def snapshot(directory):
    """Every file under a directory, with its bytes."""
    return {
        str(path.relative_to(directory)): path.read_bytes() if path.is_file() else None
        for path in directory.rglob("*")
    }


def counted(A, path, chunks):
    A.to_zarr(path, chunks=chunks)
    group = zarr.open_group(CountingStore(LocalStore(path, read_only=True)), mode="r")
    CountingStore.reads.clear()
    return dd.DualArray(group["standard"], group["infinitesimal"])


@contextmanager
def interrupted(words):
    """Fail the first pass whose name has these words, as a cluster that went away would."""
    run = Executor.run

    def failing(self, label, *args, **kwargs):
        if words in label:
            raise dd.RunError("interrupted")
        return run(self, label, *args, **kwargs)

    with mock.patch.object(Executor, "run", failing):
        yield


def nothing_computed():
    def refuse(*args, **kwargs):
        raise AssertionError("something lazy was computed")

    return dask.config.set(scheduler=refuse)
