"""Schedulers and workers that the user started."""

import json
import shutil
import signal
from pathlib import Path

import dask
import pytest
from distributed import Client, Security

import crfdask
from crfdask.errors import InputError, RunError
from crfdask.jobs.cluster.spec import ClusterSpec
from crfdask.jobs.parts import restore_file
from tests.jobs.support import (
    QUICK_FLAGS,
    Processes,
    files_of,
    invoke,
    marks,
    quick_job,
    summary_of,
    wait_until,
)


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """The file of a `dask scheduler` that has no workers."""
    with Processes(tmp_path_factory.mktemp("scheduler")) as started:
        started.scheduler(file := started.folder / "scheduler.json")
        yield file


@pytest.fixture
def idle(scheduler):
    with Client(scheduler_file=str(scheduler), set_as_default=False) as client:
        wait_until(lambda: not client.nthreads())
        yield client


def test_by_file_and_by_address(source, tmp_path, processes, scheduler, idle, undisturbed):
    processes.worker(scheduler, "--memory-limit", "1GB")
    address = json.loads(scheduler.read_text())["address"]
    for name, where in (("a.zarr", scheduler), ("b.zarr", address)):
        flags = [*QUICK_FLAGS, "--tile", 64, "--scheduler", where]
        assert summary_of("denoise", source, tmp_path / name, *flags)["workers"] == 1
        assert files_of(tmp_path / name) == undisturbed
    plan = summary_of("denoise", source, tmp_path / "c.zarr", *flags, "--dry-run")
    assert plan["memory_limit_bytes"] == 10**9
    wait_until(lambda: not idle.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))

    # From here on this worker has a file system of its own.
    idle.run(exec, _BLIND, {})
    with pytest.raises(InputError, match=r"Worker tcp://\S+ cannot read the input .*in.tif"):
        restore_file(quick_job(source, tmp_path / "d.zarr"), ClusterSpec(scheduler=address))
    assert not (tmp_path / "d.zarr").exists()


_BLIND = """
from crfdask.jobs import tasks
tasks.open_source = lambda path, real=tasks.open_source, **options: real("/absent" + path)
"""


@pytest.mark.parametrize(
    ("package", "message"),
    [
        ("raise ModuleNotFoundError(\"No module named 'crfdask'\")", "has no crfdask"),
        ("__version__ = '0.0.1'", "has crfdask version 0.0.1"),
    ],
)
def test_an_unfit_worker_is_reported(source, out, processes, scheduler, idle, package, message):
    (processes.folder / "crfdask.py").write_text(package)
    processes.worker(scheduler, environment={"PYTHONPATH": processes.folder})
    result = invoke("denoise", source, out, "--scheduler", scheduler)
    assert result.exit_code == 2 and message in result.stderr
    assert not out.exists()


def test_no_workers_is_not_a_hang(source, out, scheduler, idle):
    with pytest.raises(RunError, match="no workers"):
        restore_file(quick_job(source, out), ClusterSpec(scheduler=str(scheduler), wait=0.2))
    assert not out.exists()


def test_tls_and_a_lost_scheduler(source, out, processes, client, undisturbed):
    keys = Security.temporary()
    (key := processes.folder / "key.pem").write_text(keys.tls_client_key)
    (cert := processes.folder / "cert.pem").write_text(keys.tls_client_cert)
    roles = {
        role: {"key": str(key), "cert": str(cert)} for role in ("client", "worker", "scheduler")
    }
    comm = {"require-encryption": True, "tls": {"ca-file": str(cert), **roles}}
    comm["timeouts"] = {"connect": "15s"}
    (config := processes.folder / "dask.yaml").write_text(
        json.dumps({"distributed": {"comm": comm}})
    )
    secure, file = {"environment": {"DASK_CONFIG": config}}, processes.folder / "scheduler.json"
    processes.let_through(8)
    scheduler = processes.scheduler(file, "--protocol", "tls", **secure)
    worker = processes.worker(file, "--protocol", "tls", **secure)
    assert json.loads(file.read_text())["address"].startswith("tls://")

    flags = [*QUICK_FLAGS, "--tile", 64, "--scheduler", file]
    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):
        without_keys = invoke("denoise", source, out, *flags)
    assert without_keys.exit_code == 2 and "certificates" in without_keys.stderr

    run = processes.crfdask("denoise", source, out, *flags, **secure)
    wait_until(lambda: marks(out) == 8, run)
    scheduler.send_signal(signal.SIGKILL)
    assert "scheduler was lost" in run.finish(1).log()
    worker.kill()
    assert restore_file(quick_job(source, out), client=client)["tiles_resumed"] == 8
    assert files_of(out) == undisturbed


def test_a_late_worker_of_another_version_gets_no_tiles(
    source, out, processes, scheduler, idle, undisturbed
):
    other = shutil.copytree(Path(crfdask.__file__).parent, processes.folder / "other/crfdask")
    (other / "_version.py").write_text('__version__ = "0.0.1"\n')
    processes.let_through(1)
    processes.worker(scheduler)
    run = processes.crfdask(
        "denoise", source, out, *QUICK_FLAGS, "--tile", 64, "--scheduler", scheduler
    )
    wait_until(lambda: (out / ".crfdask/job.json").exists(), run)
    processes.worker(scheduler, environment={"PYTHONPATH": other.parent})
    run.wait_for("has crfdask version 0.0.1. The others take its work.")
    processes.let_through()
    run.finish()
    assert files_of(out) == undisturbed


def test_a_client_that_fails_to_close_hides_no_result(source, out, monkeypatch):
    def close(self, timeout, really=Client.close):
        really(self, timeout)
        raise ValueError("IOStream is not idle; cannot convert to SSL")

    with monkeypatch.context() as patch:
        patch.setattr(Client, "close", close)
        summary = restore_file(quick_job(source, out), ClusterSpec(workers=1))
    assert summary["tiles_computed"] == summary["tiles_total"]
