"""Servers that take a connection, and then neither read nor answer."""

import contextlib
import socket

import dask
import pytest

from crfdask.errors import RunError
from crfdask.formats import location
from crfdask.jobs import retries
from crfdask.jobs.output import ledger
from tests.jobs.support import files_of
from tests.s3 import forget_s3_connections, s3_settings


@pytest.fixture
def mute(monkeypatch):
    """The server's socket. S3 URLs lead to it."""
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        dask.config.set({"distributed.comm.timeouts.tcp": "600ms"}),
    ):
        for name, value in s3_settings(url_of(server)).items():
            monkeypatch.setenv(name, value)
        forget_s3_connections()
        yield server
        forget_s3_connections()


def url_of(server):
    return "http://{}:{}".format(*server.getsockname())


def connections(server):
    server.setblocking(False)
    count = 0
    with contextlib.suppress(BlockingIOError):
        while True:
            server.accept()[0].close()
            count += 1
    return count


def test_a_read_from_s3_gives_up(mute, monkeypatch):
    # It pauses for seconds between attempts.
    monkeypatch.setattr(location.remote, "_BOTOCORE_ATTEMPTS", 1)
    with pytest.raises(OSError, match="timeout"):
        location.read_range("s3://jobs/in.tif", 0, 10)
    assert 1 <= connections(mute) <= 4


def test_a_read_by_http_gives_up_before_its_last_attempt(mute):
    with pytest.raises(OSError, match="Timeout"):
        retries.retried(location.read_bytes, f"{url_of(mute)}/in.tif")
    assert 2 <= connections(mute) < retries.ATTEMPTS


def test_an_upload_that_stalls_ends_and_is_not_repeated_past_the_fence(mute, monkeypatch):
    monkeypatch.setattr(location.writing, "_SLOWEST_BYTES_A_SECOND", 10**7)
    with location.fenced(lambda: None), pytest.raises(OSError, match=r"(?i)timeout"):
        location.write_bytes("s3://jobs/out.zarr/0/0/0", bytes(10**7), "")
    assert connections(mute) == 1


def test_a_write_that_hung_does_not_land_in_the_next_job(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "_TRUST_SECONDS", -1)
    ours, theirs = (ledger.Ledger(str(tmp_path), job) for job in ("ours", "theirs"))
    ours.claim()

    def meanwhile(descriptor):
        (tmp_path / ".crfdask/job.json").write_text('{"job": "theirs"}')

    monkeypatch.setattr(location.writing.os, "fsync", meanwhile)
    with pytest.raises(RunError, match="replaced"), ours.while_claimed():
        location.write_bytes(str(tmp_path / "chunk"), b"old", str(tmp_path), sync=True)
    assert theirs.is_claimed()
    assert list(files_of(tmp_path)) == [".crfdask/job.json"]
