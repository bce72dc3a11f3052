import subprocess
import sys

import pytest
import threadpoolctl

from crfdask.jobs.cluster.worker_calls import Packed, crfdask_task


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}


def test_a_lent_worker_gets_its_blas_threads_back():
    with threadpoolctl.threadpool_limits(2):
        before = blas_threads()
        assert crfdask_task(Packed.of(blas_threads)) == {1}
        assert blas_threads() == before


@pytest.mark.parametrize("call", ["load()", "ThreadPoolExecutor().submit(load).result()"])
def test_loading_a_queue_leaves_ctrl_c_alone(call):
    script = f"""
import signal
from concurrent.futures import ThreadPoolExecutor
from crfdask.jobs.cluster.queues import ClusterSpec, cluster_class
before = signal.signal, signal.getsignal(signal.SIGINT)
load = lambda: cluster_class(ClusterSpec(type="slurm"))
assert {call}.__name__ == "SLURMCluster"
assert (signal.signal, signal.getsignal(signal.SIGINT)) == before
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
