"""Run `daskdual svd` on workers that Slurm starts, and replaces if they are pre-empted.

    python svd.py --jobs 4 --interface ib0 in.zarr out.zarr --rank 50

All other arguments go to `daskdual svd`. The size of a job is in jobqueue.yaml, beside this file.
"""

import argparse
import logging
import sys
from pathlib import Path

import dask.config
from dask_jobqueue import SLURMCluster

from daskdual.cli import main

parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
parser.add_argument("--jobs", type=int, default=2, help="Slurm jobs to keep running")
parser.add_argument("--interface", help="the network to the nodes; loopback by default")
options, arguments = parser.parse_known_args()

settings = dask.config.collect([str(Path(__file__).with_name("jobqueue.yaml"))])
dask.config.update(dask.config.config, settings)
logging.getLogger("distributed").setLevel(logging.ERROR)

# Dashboards stay on loopback either way.
dashboard = "127.0.0.1:0"
network = {"interface": options.interface} if options.interface else {"host": "127.0.0.1"}
with SLURMCluster(
    scheduler_options={**network, "dashboard_address": dashboard},
    interface=options.interface,
    worker_extra_args=["--dashboard-address", dashboard]
    + ([] if options.interface else ["--host", "127.0.0.1"]),
) as cluster:
    cluster.adapt(minimum_jobs=options.jobs, maximum_jobs=options.jobs)
    # The timeout is the longest wait in the queue. A later --timeout overrides it.
    sys.argv[1:] = [
        "svd",
        "--scheduler",
        cluster.scheduler_address,
        "--timeout",
        "86400",
        *arguments,
    ]
    main()
