"""Disks without flock, as Lustre and NFS can be mounted."""

import errno
import json
import os
import sys
import time

import pytest

from crfdask.errors import InputError
from crfdask.jobs.output import lock
from crfdask.jobs.parts import restore_file
from crfdask.kernels import compiler
from tests.jobs.support import quick_job

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True, params=["ENOSYS", "ENOLCK", "EOPNOTSUPP"])
def no_flock(request, monkeypatch, tmp_path):
    flock, number = fcntl.flock, getattr(errno, request.param)
    if sys.platform != "linux":
        pytest.skip("tells the disk of a file by /proc")

    def refuse(file, operation):
        descriptor = file if isinstance(file, int) else file.fileno()
        if os.path.realpath(f"/proc/self/fd/{descriptor}").startswith(str(tmp_path)):
            raise OSError(number, os.strerror(number))
        flock(file, operation)

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(lock, "_SETTLING_SECONDS", 0)
    monkeypatch.setattr(lock, "RENEWAL_SECONDS", 0.02)


def test_a_live_run_is_respected(out):
    first = lock.Lock(str(out), print)
    first.acquire()
    with pytest.raises(InputError, match="Another run"):
        lock.Lock(str(out), print).acquire()
    first.release()


def test_what_a_killed_run_left_on_another_node_is_taken_over(
    source, tmp_path, client, monkeypatch
):
    monkeypatch.setattr(lock, "EXPIRY_SECONDS", 0.1)
    work, export = tmp_path / "out.tif.crfdask-work/.crfdask", tmp_path / ".out.tif.crfdask-export"
    for folder in (work, export):
        folder.mkdir(parents=True)
        (folder / "lock").write_text("1\nnode7\n")  # As filelock's soft lock leaves it.
    lease = {"machine": "node7", "host": "node7", "pid": 1, "renewed": time.time(), "token": "t"}
    (work / "lease.json").write_text(json.dumps(lease))
    restore_file(quick_job(source, tmp_path / "out.tif", tile=512), client=client)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.tif", "out.tif"]


def test_kernels_are_cached_on_another_disk(tmp_path, tmp_path_factory, monkeypatch):
    local = tmp_path_factory.mktemp("local")
    monkeypatch.setattr(compiler, "_cache_roots", lambda: [tmp_path, local])
    assert compiler.cache_folder.__wrapped__().parent == local
