"""The jobs of an array as processes that start at once, and may die at a chosen write."""

import importlib
import itertools
import multiprocessing
import os
import signal

import crfdask
from crfdask.formats import location, throttling
from crfdask.jobs.cluster.manager import Cluster
from crfdask.jobs.output import lock
from tests.jobs.support import QUICK, invoke, noisy_picture

# Each process is a copy of one that has done this.
crfdask.denoise(noisy_picture(40, 40), **QUICK)
for _slow in ("distributed", "s3fs", "crfdask.jobs.batch", "crfdask.cli.terminal"):
    importlib.import_module(_slow)


def with_threads(patch):
    """Give each run threads for workers, because processes take longer to start than tiles."""
    start = Cluster.start
    patch(Cluster, "start", lambda cluster, **how: start(cluster, in_process=True))


def with_short_pauses(patch):
    """Leave refused requests to our own retries, because botocore's pauses cannot be shortened."""
    patch(throttling, "FIRST_PAUSE_SECONDS", 0.001)
    patch(location.remote, "_BOTOCORE_ATTEMPTS", 1)


def launch(arguments, *, fuse=None, own_node=False):
    """Start a command that is killed just before its write or removal number `fuse`."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    process = context.Process(target=_main, args=(arguments, fuse, own_node, dict(os.environ)))
    process.start()
    return process


def _main(arguments, fuse, own_node, environment):
    os.environ.update(environment)
    with_threads(setattr)
    lock.RENEWAL_SECONDS, lock.EXPIRY_SECONDS = 0.3, 2
    with_short_pauses(setattr)
    if own_node:
        lock._machine, lock.has_file_locks = lambda: f"node{os.getpid()}", lambda folder: False
    steps = itertools.count(1)

    def fused(function):
        def call(path, *more, **options):
            is_lease = path.endswith("lease.json") or f"/{lock.SHARES}/" in path
            if not is_lease and next(steps) == fuse:
                os.kill(os.getpid(), signal.SIGKILL)
            return function(path, *more, **options)

        return call

    location.write_bytes, location.remove = fused(location.write_bytes), fused(location.remove)
    result = invoke(*arguments)
    print(*arguments[-2:], f"(fuse {fuse}):", result.stderr, flush=True)
    os._exit(result.exit_code)
