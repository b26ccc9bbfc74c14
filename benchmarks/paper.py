"""The two experiments of Wang, Zhou and Li."""

from functools import partial

import numpy as np
import skimage.color
import skimage.data

import daskdual as dd
from benchmarks.harness import interleaved, table

PAPER = {"real": (6.82e-14, 3.70e-13), "complex": (2.31e-14, 1.21e-13)}  # RCCDSVD at m = 2500


def table_matrix(m, field, seed=0):
    """A = B C, 2m × m, for Gaussian dual B and C of inner size m / 5."""
    rng = np.random.default_rng(seed)

    def gaussian(*shape):
        x = rng.standard_normal(shape)
        return x + 1j * rng.standard_normal(shape) if field == "complex" else x

    return dd.DualArray(*gaussian(2, 2 * m, m // 5)) @ dd.DualArray(*gaussian(2, m // 5, m))


def table_methods(rank):
    randomized = partial(dd.rccdsvd, rank=rank, oversampling=10, power_iterations=1)
    return {
        "CDSVD": dd.cdsvd,
        "CCDSVD": dd.ccdsvd,
        "RCCDSVD": partial(randomized, method="dual-qr"),
        "RCCDSVD2": partial(randomized, method="dual-qr", dual_omega=True),
        "projected": randomized,
    }


def table1(settings):
    """The paper's Table 1, one run each."""
    rows = []
    for m, field in [(2500, "real"), (2500, "complex"), (5000, "real")]:
        A = table_matrix(m, field)
        runs = {name: partial(method, A) for name, method in table_methods(m // 5).items()}
        times, errors = interleaved(runs, 1, partial(dd.relative_errors, A))
        for name, (re1, re2) in errors.items():
            speed = f"{times['CCDSVD'] / times[name]:.1f}"
            rows.append([m, field, name, f"{re1:.1e}", f"{re2:.1e}", f"{times[name]:.2f}", speed])
    table(["m", "field", "method", "RE1", "RE2", "seconds", "× faster than CCDSVD"], rows)


def image_matrix():
    """The 2-D DFTs of two 512 × 512 photographs, as the two parts."""
    images = skimage.data.camera() / 255, skimage.color.rgb2gray(skimage.data.astronaut())
    return dd.DualArray(*map(np.fft.fft2, images))


def image_errors(A, ranks, **options):
    """RE1 and RE2 at each rank, for p = 4 or, with no options, at the optimum."""
    run = partial(dd.rccdsvd, oversampling=4, **options) if options else dd.ccdsvd
    return np.array([dd.relative_errors(A, run(A, rank)) for rank in ranks])


def figure(settings):
    """The paper's figure: the errors against the rank, for q = 0, 1 and 2."""
    import matplotlib.pyplot as plt

    A, ranks = image_matrix(), np.arange(5, 201, 5)
    best, rows = image_errors(A, ranks), []
    canvas, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for q in (0, 1, 2):
        for method, line in (("projected", "-"), ("dual-qr", "--")):
            found = image_errors(A, ranks, power_iterations=q, method=method)
            rows.append([q, method, *(f"{ratio:.3f}" for ratio in (found / best).max(axis=0))])
            for ax, curve in zip(axes, found.T, strict=True):
                ax.semilogy(ranks, curve, line, color=f"C{q}", label=f"{method}, q = {q}")
    titles = "RE1: camera, the standard part", "RE2: astronaut, the infinitesimal part"
    for ax, curve, title in zip(axes, best.T, titles, strict=True):
        ax.semilogy(ranks, curve, "k:", label="optimum")
        ax.set(title=title, xlabel="rank r")
    axes[0].set_ylabel("relative error")
    axes[0].legend()
    canvas.savefig(settings.figure, dpi=100)
    table(["q", "method", "worst RE1 / optimum", "worst RE2 / optimum"], rows)
