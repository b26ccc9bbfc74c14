"""The results in tests/data/format-4.zip, and the way to make that archive.

Run ``python -m tests.support.format_4`` after adding to format 4, but never once that is released.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import daskdual as dd
from tests.support.changes import climate, differentiated, warming
from tests.support.ensembles import ensemble
from tests.support.frames import standardised
from tests.support.stores import DATA


def samples(phase=0.0):
    """Eight samples of three features, with dates in a zone and with stacked columns."""
    i, j = np.ogrid[:8, :3]
    return pd.DataFrame(
        10 * j + np.sin(i * i + 3 * i * j + phase),
        index=pd.date_range("2020-03-27", periods=8, tz="Europe/Paris", name="day"),
        columns=pd.MultiIndex.from_tuples([("é", 1), ("é", 2), ("b", 1)], names=["gene", "probe"]),
    )


def results():
    """Each result of the archive, by the name of its directory."""
    pooled = dd.from_timeseries(ensemble(), ("member", "time"), detrend=True, infinitesimal=None)
    changed = dd.from_timeseries(climate(), infinitesimal=warming(), center=True, standardize=True)
    return {
        "table": dd.cdsvd(standardised(samples(), change=samples(phase=1.0))),
        "change": differentiated(changed),
        "pooled": dd.cdsvd(pooled),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        for name, result in results().items():
            result.to_zarr(Path(directory, name))
        shutil.make_archive(DATA / "format-4", "zip", directory)
