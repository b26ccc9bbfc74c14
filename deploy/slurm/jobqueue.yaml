# One Slurm job of workers. Any key can be overridden, as in DASK_JOBQUEUE__SLURM__CORES=16.
jobqueue:
  slurm:
    cores: 8
    processes: 8
    memory: 32GiB
    walltime: "04:00:00"
    # queue: batch
    # account: my-project
    # local-directory: $TMPDIR
