"""A scheduler, a client, workers and an S3 server, each on a host of its own."""

import contextlib
import os
import shutil
from pathlib import Path

import boto3
from botocore.config import Config
from moto.server import ThreadedMotoServer

from crfdask.kernels.compiler import cache_folder
from tests.jobs.cluster.network import Network
from tests.jobs.support import QUICK_FLAGS
from tests.s3 import s3_settings

DELAY_MS = 5
# The least that Dask accepts.
SHORT_TIMEOUT = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s"}
_S3_PORT = 9000


class Node:
    """A worker, with what `witness` tells of it."""

    def __init__(self, process, temporary):
        self.process, self._temporary = process, temporary

    def registered(self):
        self.process.wait_for("Registered to")
        return self

    @property
    def address(self):
        return self.registered().process.log().split("Start worker at:")[1].split()[0]

    def count(self, point):
        return self.process.log().count(f"witness: {point}")

    def hold(self, point):
        (self._temporary / point).touch()

    def release(self, point):
        (self._temporary / point).unlink()


class Site(contextlib.ExitStack):
    """The hosts share the test's folders, but neither temporary files nor compiled kernels."""

    def __init__(self, processes, settings=SHORT_TIMEOUT):
        super().__init__()
        self.network = Network(scheduler=0, client=0, store=0, a=DELAY_MS, b=DELAY_MS)
        self._processes, self._file = processes, processes.folder / "scheduler.json"
        self._endpoint = f"http://{self.network.addresses['store']}:{_S3_PORT}"
        self._settings = settings | s3_settings(self._endpoint)

    def start(self, **variables):
        """Make the network, and start the scheduler with some variables of its own."""
        self.enter_context(self.network)
        host, options = self.network.addresses["scheduler"], self.on("scheduler", **variables)
        self._processes.scheduler(self._file, "--host", host, **options)

    def on(self, host, prefix=(), **variables):
        """Return the options with which `Processes` starts something on a host."""
        home = self._processes.folder / host
        if not home.exists():
            (home / "tmp").mkdir(parents=True)
            shutil.copytree(cache_folder(), home / "kernels" / cache_folder().name)
        own = {"TMPDIR": home / "tmp", "NUMBA_CACHE_DIR": home / "kernels"}
        environment = self._settings | own | variables
        return {"prefix": [*self.network.entry(host), *prefix], "environment": environment}

    def worker(self, host, *arguments, instead=None, **variables):
        """Start a worker, which may see other folders `instead` of some."""
        prefix = []
        for folder, other in (instead or {}).items():
            script = 'mount --bind "$1" "$2"; shift 2; exec "$@"'
            prefix += ["unshare", "--mount", "sh", "-ec", script, "sh", other, folder]
        witness = Path(__file__).with_name("witness.py")
        arguments = ["--host", self.network.addresses[host], "--preload", witness, *arguments]
        options = self.on(host, map(os.fspath, prefix), **variables)
        process = self._processes.worker(self._file, *arguments, wait=False, **options)
        return Node(process, options["environment"]["TMPDIR"])

    def workers(self, *hosts):
        starting = [self.worker(host) for host in hosts]
        return [node.registered() for node in starting]

    def denoise(self, source, out, *flags):
        flags = [*QUICK_FLAGS, "--tile", 64, "--scheduler", self._file, "--json", *flags]
        return self._processes.crfdask("denoise", source, out, *flags, **self.on("client"))

    def serve_s3(self):
        """Start the server, and return a function that makes a request of it."""
        server = ThreadedMotoServer(self.network.addresses["store"], _S3_PORT, verbose=False)
        self.network.call("store", server.start)
        self.callback(server.stop)
        session = boto3.Session("testing", "testing", region_name="us-east-1")
        s3 = session.client("s3", endpoint_url=self._endpoint, config=Config(proxies={}))
        self.callback(s3.close)
        return lambda request: self.network.call("store", lambda: request(s3))
