"""JupyterHub, with Dask Gateway as a service that it starts. Everything is on loopback.

    jupyterhub -f jupyterhub_config.py

Add your own authenticator and users, and put a TLS proxy in front of port 8000.
"""

import sys
from pathlib import Path

c = get_config()
GATEWAY = "http://127.0.0.1:8010"

c.JupyterHub.bind_url = "http://127.0.0.1:8000"
c.JupyterHub.services = [
    {
        "name": "dask-gateway",
        "command": [
            str(Path(sys.executable).with_name("dask-gateway-server")),
            f"--config={Path(__file__).resolve().with_name('gateway_config.py')}",
        ],
    }
]
ACCESS = "access:services!service=dask-gateway"
c.JupyterHub.load_roles = [
    {"name": "user", "scopes": ["self", ACCESS]},
    {"name": "server", "scopes": ["users:activity!user", "access:servers!server", ACCESS]},
]
# With these, `Gateway()` needs no arguments in a notebook.
c.Spawner.environment = {"DASK_GATEWAY__ADDRESS": GATEWAY, "DASK_GATEWAY__AUTH__TYPE": "jupyterhub"}
