"""The lease, which is all that runs on different machines have."""

import json
import time

import pytest

from crfdask.errors import InputError, RunError
from crfdask.jobs.output import lock
from tests.jobs.support import wait_until


def taken(url):
    held = lock.Lock(str(url), say=print)
    held.acquire()
    return held


@pytest.fixture(params=["disk", "object store"])
def url(request, tmp_path):
    return str(tmp_path / "a.zarr") if request.param == "disk" else f"memory://{tmp_path.name}.zarr"


@pytest.fixture(autouse=True)
def quick_renewal(monkeypatch):
    monkeypatch.setattr(lock, "RENEWAL_SECONDS", 0.02)
    monkeypatch.setattr(lock, "_SETTLING_SECONDS", 0)


def test_one_run_at_a_time(url):
    first = taken(url)
    with pytest.raises(InputError, match=r"Another run \(process \d+ on"):
        taken(url)
    assert lock.holder(url) is not None
    first.release()
    assert lock.holder(url) is None
    taken(url).release()


def test_a_live_run_on_another_machine_is_respected(monkeypatch):
    # No two calls agree on the machine, so only the renewals can show that the run lives.
    monkeypatch.setattr(lock, "_machine", lambda: str(time.monotonic_ns()))
    first = taken("memory://live.zarr")
    with pytest.raises(InputError, match="Another run"):
        taken("memory://live.zarr")
    first.release()


def test_a_dead_run_on_another_machine_expires(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "EXPIRY_SECONDS", 0.1)
    (tmp_path / ".crfdask").mkdir()
    lease = {"machine": "node7", "host": "node7", "pid": 1, "renewed": time.time(), "token": "t"}
    (tmp_path / ".crfdask/lease.json").write_text(json.dumps(lease))
    held = taken(tmp_path)
    assert lock.holder(str(tmp_path))["token"] != "t"
    held.release()


def test_a_run_that_was_taken_for_dead_stops(tmp_path):
    held = taken(tmp_path)

    def has_noticed():
        (tmp_path / ".crfdask/lease.json").write_text('{"token": "theirs"}')
        return held._lost

    wait_until(has_noticed)
    with pytest.raises(RunError, match="taken over"):
        held.check()
    held.release()
    assert (tmp_path / ".crfdask/lease.json").exists()
