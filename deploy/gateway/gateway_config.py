"""Dask Gateway, with each user's clusters on this machine. It must run as root, like the hub."""

import sys
from pathlib import Path

from dask_gateway_server.backends.local import LocalBackend


class Backend(LocalBackend):
    """Version 2026.3 lists the certificates' paths letter by letter, and gives "/" to the user."""

    def set_file_permissions(self, paths, username):
        """Give the user the cluster's directories and certificates, and nothing else."""
        whole = [Path(path) for path in paths if len(path) > 1]
        certificates = [file for path in whole if path.name == ".certs" for file in path.iterdir()]
        super().set_file_permissions([*certificates, *whole], username)


c = get_config()

c.DaskGateway.address = "127.0.0.1:8011"
c.Proxy.address = "127.0.0.1:8010"
c.DaskGateway.authenticator_class = "dask_gateway_server.auth.JupyterHubAuthenticator"
c.JupyterHubAuthenticator.jupyterhub_service_name = "dask-gateway"
c.DaskGateway.backend_class = Backend

# The defaults, dask-scheduler and dask-worker, no longer exist.
# Without a host, a worker listens on every interface.
c.ClusterConfig.scheduler_cmd = [sys.executable, "-m", "dask", "scheduler"]
c.ClusterConfig.worker_cmd = [sys.executable, "-m", "dask", "worker", "--host", "127.0.0.1"]
c.ClusterConfig.worker_cores = 1
c.ClusterConfig.worker_memory = "2 G"
c.ClusterConfig.idle_timeout = 1800
