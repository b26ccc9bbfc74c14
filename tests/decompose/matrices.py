"""Real data and slowly decaying spectra, each with the rank that is asked of it."""

from functools import cache
from pathlib import Path

import iris_sample_data
import nitime
import numpy as np
import skimage.color
import skimage.data

import daskdual as dd
from tests.support import H, parts, with_spectrum


def field(path):
    return dd.from_timeseries(path, center=True).compute()


def images():
    camera, astronaut = skimage.data.camera(), skimage.color.rgb2gray(skimage.data.astronaut())
    return dd.DualArray(camera / 255, astronaut)


def decaying(m, n, power, dtype="float64"):
    return with_spectrum(m, n, np.arange(1, min(m, n) + 1) ** -power, dtype)


HARD = {
    "A1B": (lambda: field(Path(iris_sample_data.path, "A1B_north_america.nc")), 20),
    "fMRI": (lambda: field(Path(nitime.__file__).parent / "data/fmri1.nii.gz"), 10),
    "images": (images, 50),
    "1/j": (lambda: decaying(4000, 1000, 1.0), 50),
    "1/√j": (lambda: decaying(4000, 1000, 0.5), 50),
    "1/j, complex and wide": (lambda: decaying(400, 700, 1.0, "complex128"), 12),
}
LARGE = {
    "1/j, n = 3000": (lambda: decaying(4000, 3000, 1.0), 50),
    "1/√j, n = 3000": (lambda: decaying(4000, 3000, 0.5), 50),
}


@cache
def hard(name):
    make, rank = (HARD | LARGE)[name]
    return make(), rank


def lapack(A_s, like):
    """The leading U, S and V, with the phases of the V of a result."""
    U, S, Vh = np.linalg.svd(A_s, full_matrices=False)
    U, S, V = U[:, : like.rank], S[: like.rank], H(Vh[: like.rank])
    phase = np.sign(np.sum(V.conj() * parts(like.V)[0], axis=0))
    return U * phase, S, V * phase


def true_residuals(A, f):
    A_s, (U, S, V) = parts(A)[0], (parts(X)[0] for X in f)
    misses = (np.linalg.norm(x, axis=0) for x in (A_s @ V / S - U, H(A_s) @ U / S - V))
    return np.maximum(*misses)


def differences(A, f, step=1e-6):
    """The derivatives of U, S and V by central differences, each phase held as in the result."""
    A_s, A_i = parts(A)
    h = step * float(f.S.standard[-1]) / np.linalg.norm(A_i) * np.sqrt(min(A.shape))
    up, down = (lapack(A_s + t * A_i, f) for t in (h, -h))
    U_i, S_i, V_i = ((a - b) / (2 * h) for a, b in zip(up, down, strict=True))
    (U, _), (V, own) = parts(f.U), parts(f.V)
    turn = np.sum(V.conj() * (own - V_i), axis=0)  # how fast the phases turn is a convention
    turn -= turn.real
    return U_i + U * turn, S_i, V_i + V * turn
