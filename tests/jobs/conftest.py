import contextlib

import pytest
from distributed import Client

from crfdask.jobs import retries
from crfdask.jobs.cluster.local import LocalCluster
from crfdask.jobs.parts import restore_file
from tests.jobs.support import Processes, files_of, quick_job, write_tiff


@pytest.fixture(scope="package")
def client():
    """Two threads in this process, so that a test can script their failures."""
    with contextlib.ExitStack() as stack:
        local = LocalCluster(stack, workers=2, memory=0, in_process=True)
        yield stack.enter_context(Client(local.cluster, set_as_default=False))


@pytest.fixture
def processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("processes")) as started:
        yield started


@pytest.fixture
def source(tmp_path):
    """A picture of 4 × 5 tiles."""
    return write_tiff(tmp_path / "in.tif")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def undisturbed(source, client, tmp_path_factory):
    """Every file of the store that an uninterrupted run makes from `source`."""
    store = tmp_path_factory.mktemp("undisturbed") / "out.zarr"
    restore_file(quick_job(source, store), client=client)
    return files_of(store)


@pytest.fixture
def short_pauses(monkeypatch):
    monkeypatch.setattr(retries, "FIRST_PAUSE_SECONDS", 0.001)
