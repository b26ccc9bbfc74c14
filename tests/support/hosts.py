"""Hosts in network namespaces of their own, on a bridge that leads nowhere else. Needs root."""

import json
import os
import subprocess
import sys
import uuid
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from tests.support.processes import until

SUBNET = "10.77.0"
S3_PORT = 9000
SCHEDULER_PORT = 8786
# A script for sh. It mounts an empty disk at its first argument, and runs the others there.
ON_A_PRIVATE_DISK = 'mount -t tmpfs none "$0" && cd "$0" && exec "$@"'


def ip(*words):
    """Run iproute2's `ip`, and return what it prints."""
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


class Traffic(NamedTuple):
    """The bytes that a host has sent and received, by the kernel's count."""

    sent: int
    received: int


class Host:
    """A namespace with one address, and one cable to the network's bridge.

    `process` is the last one that was started on it.
    """

    def __init__(self, network, number):
        self.network = network
        self.name = f"{network.name}-{number}"
        self.address = f"{SUBNET}.{number}"
        self.link = f"to{number}"  # the bridge's end of the cable
        self.process = None

        network.add_namespace(self.name)
        at_bridge = ("-n", network.name)
        at_host = ("-n", self.name)
        ip(*at_bridge, "link", "add", self.link, "type", "veth", "peer", "eth0", "netns", self.name)
        ip(*at_bridge, "link", "set", self.link, "master", "bridge0", "up")
        ip(*at_host, "address", "add", f"{self.address}/24", "dev", "eth0")
        ip(*at_host, "link", "set", "lo", "up")
        ip(*at_host, "link", "set", "eth0", "up")

    def start(self, *words, env=None, log=subprocess.DEVNULL):
        """Start Python here. Its working and temporary directory is a disk that no other sees."""
        disk = str(self.network.disk)
        line = ["ip", "netns", "exec", self.name]
        line += ["sh", "-c", ON_A_PRIVATE_DISK, disk]
        line += [sys.executable, *map(str, words)]
        environment = self.network.env | {"TMPDIR": disk} | (env or {})
        self.process = subprocess.Popen(line, env=environment, stdout=log, stderr=log)
        self.network.stack.callback(self.process.wait)
        self.network.stack.callback(self.process.kill)
        return self.process

    def run(self, code):
        """Run some Python code here to its end, and assert that it succeeds."""
        log = self.network.disk.with_name("log")
        with log.open("w") as file:
            process = self.start("-c", code, log=file)
            assert process.wait(timeout=300) == 0, log.read_text()

    def cut_off(self):
        """Make its packets vanish. No connection is reset."""
        ip("-n", self.network.name, "link", "set", self.link, "down")

    def traffic(self):
        """What has gone through its cable so far."""
        (link,) = json.loads(ip("-n", self.name, "-json", "-statistics", "link", "show", "eth0"))
        counts = link["stats64"]
        return Traffic(sent=counts["tx"]["bytes"], received=counts["rx"]["bytes"])


def _environment_of_hosts():
    """This process's environment with no proxy, and with the network's S3 and dummy keys for it."""
    inherited = {
        name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")
    }
    return inherited | {
        "FSSPEC_S3_ENDPOINT_URL": f"http://{SUBNET}.1:{S3_PORT}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_EC2_METADATA_DISABLED": "true",
        "OMP_NUM_THREADS": "1",
    }


class Network:
    """An S3 server, a scheduler, a client and any workers, each on its own host.

    Leaving its context ends their processes and removes their namespaces. With `work_stealing`,
    which is Dask's default, the scheduler moves waiting tasks from busy workers to idle ones.
    """

    def __init__(self, directory, *, work_stealing):
        self.name = f"daskdual-{uuid.uuid4().hex[:6]}"
        self.env = _environment_of_hosts()
        self.env["DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING"] = str(work_stealing)
        self.stack = ExitStack()
        self.workers = []
        self.disk = Path(directory, "disk")  # where each process mounts a disk of its own
        self.disk.mkdir()
        self._host_count = 0

    def __enter__(self):
        with ExitStack() as on_failure:
            on_failure.push(self.stack)
            self.add_namespace(self.name)
            ip("-n", self.name, "link", "add", "bridge0", "up", "type", "bridge")
            self.storage = self._add_host()
            self.scheduler = self._add_host()
            self.client = self._add_host()
            self.url = f"tcp://{self.scheduler.address}:{SCHEDULER_PORT}"
            self.storage.start("-m", "moto.server", "-H", self.storage.address, "-p", S3_PORT)
            self._start_dask(self.scheduler, "scheduler", "--port", SCHEDULER_PORT)
            until(self._storage_listens)
            on_failure.pop_all()
        return self

    def __exit__(self, *_):
        self.stack.close()

    def add_namespace(self, name):
        """Make a network namespace that lasts as long as this network."""
        ip("netns", "add", name)
        self.stack.callback(ip, "netns", "delete", name)

    def add_worker(self):
        """Start a worker on a new host, and return the host without waiting for the worker."""
        host = self._add_host()
        self.workers.append(host)
        options = ("--no-nanny", "--nthreads", 1, "--memory-limit", "1GiB")
        self._start_dask(host, "worker", self.url, *options)
        return host

    def grow_to(self, count):
        """Add workers until there are so many, and wait until all have joined."""
        while len(self.workers) < count:
            self.add_worker()
        self.client.run(
            f"from distributed import Client\nClient({self.url!r}).wait_for_workers({count})"
        )

    def between_workers(self):
        """The bytes that the workers and the client have sent to neither storage nor scheduler."""
        sent = sum(host.traffic().sent for host in (self.client, *self.workers))
        return sent - self.storage.traffic().received - self.scheduler.traffic().received

    def _add_host(self):
        self._host_count += 1
        return Host(self, self._host_count)

    def _start_dask(self, host, *words):
        no_dashboard = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        host.start("-m", "dask", *words, "--host", host.address, *no_dashboard)

    def _storage_listens(self):
        sockets = ip("netns", "exec", self.storage.name, "ss", "--listening", "--tcp", "--numeric")
        return f":{S3_PORT}" in sockets
