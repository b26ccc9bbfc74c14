"""Decompose on a Dask Gateway cluster, from a notebook's terminal or with `%run`.

python svd.py in.zarr out.zarr 50
"""

import sys

from dask_gateway import Gateway

import daskdual

source, destination, rank = sys.argv[1:]

# The client carries the cluster's TLS credentials, so its address alone would not do.
with Gateway() as gateway, gateway.new_cluster() as cluster, cluster.get_client():
    cluster.scale(2)
    f = daskdual.rcdsvd(daskdual.open_dual(source), int(rank), progress=True)
    f.to_zarr(destination)
print(f)
