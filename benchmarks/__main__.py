"""`python -m benchmarks [CASE ...]` prints the tables of docs/benchmarks.md."""

import argparse
import tempfile

from benchmarks import (
    archive,
    bucket,
    convergence,
    derivatives,
    frames,
    paper,
    pca,
    readers,
    reads,
    scale,
    speed,
    study,
    waves,
)

CASES = {
    case.__name__: case
    for case in (
        paper.table1,
        paper.figure,
        speed.tall,
        speed.zstd,
        speed.memory,
        convergence.converged,
        convergence.converged_tall,
        reads.reads,
        derivatives.derivatives,
        derivatives.autodiff,
        frames.frames,
        frames.frames_year,
        archive.archive,
        archive.archive_scale,
        archive.small,
        bucket.bucket,
        readers.readers,
        pca.pca,
        pca.pca_stored,
        pca.pca_scale,
        study.study,
        study.eof,
        study.drift,
        waves.waves,
        waves.waves_speed,
        scale.layouts,
        scale.rows,
        scale.graphs,
        scale.large,
        scale.lazy,
    )
}


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        epilog="\n".join(f"{name:15} {case.__doc__}" for name, case in CASES.items()),
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help="all of them by default")
    parser.add_argument("--repeats", type=int, default=3, help="runs behind each median")
    parser.add_argument("--directory", default=tempfile.gettempdir(), help="for the test stores")
    parser.add_argument("--baseline", metavar="COMMIT", help="to run in turns with this tree")
    parser.add_argument("--figure", default="docs/images/power-iterations.png")
    settings = parser.parse_args()
    if unknown := set(settings.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    for name in settings.cases or CASES:
        print(f"## {name}: {CASES[name].__doc__}\n", flush=True)
        CASES[name](settings)


if __name__ == "__main__":
    main()
