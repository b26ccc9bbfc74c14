"""Small tables with labels, and results that carry them."""

import dask.dataframe
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import daskdual as dd
from daskdual.dual import Table, with_field


def frame(seed=0, m=24, columns="abcde"):
    """A table of random numbers, with words for labels."""
    values = np.random.default_rng(seed).normal(size=(m, len(columns)))
    rows = pd.Index([f"s{number:02}" for number in range(m)], name="sample")
    return pd.DataFrame(values, index=rows, columns=list(columns))


def lazy(table):
    """A table as a Dask DataFrame of three partitions."""
    return dask.dataframe.from_pandas(table, npartitions=3, sort=False)


CONTAINERS = {"pandas": pd.DataFrame, "dask": lazy, "arrow": pa.table}
each_container = pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)


def scrambled(table):
    """A table with its rows and its columns in another order."""
    rows = np.random.default_rng(7).permutation(len(table))
    return table.iloc[rows, np.roll(np.arange(table.shape[1]), 2)]


def standardised(table, change):
    """A pair of tables with each column standardised in dual arithmetic, and with its `Table`."""
    X = dd.DualArray(table.to_numpy(), change.to_numpy())
    averaging = np.full(len(table), 1 / len(table))
    means = averaging @ X
    variances = averaging @ ((X - means) * (X - means))
    root = np.sqrt(variances.standard)
    deviations = dd.DualArray(root, variances.infinitesimal / (2 * root))
    description = Table(
        rows=table.index, columns=table.columns, means=means, deviations=deviations, filled=2
    )
    return with_field((X - means) / deviations, description)
