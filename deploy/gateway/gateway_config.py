"""Dask Gateway, with each user's clusters on this machine. It must run as root, like the hub."""

import sys

c = get_config()

c.DaskGateway.address = "127.0.0.1:8011"
c.Proxy.address = "127.0.0.1:8010"
c.DaskGateway.authenticator_class = "dask_gateway_server.auth.JupyterHubAuthenticator"
c.JupyterHubAuthenticator.jupyterhub_service_name = "dask-gateway"
c.DaskGateway.backend_class = "dask_gateway_server.backends.local.LocalBackend"

# The defaults, dask-scheduler and dask-worker, no longer exist.
c.ClusterConfig.scheduler_cmd = [sys.executable, "-m", "dask", "scheduler"]
c.ClusterConfig.worker_cmd = [sys.executable, "-m", "dask", "worker"]
c.ClusterConfig.worker_cores = 1
c.ClusterConfig.worker_memory = "2 G"
c.ClusterConfig.idle_timeout = 1800
