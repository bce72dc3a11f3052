"""Nothing in a plan or in the scheduler grows with the image."""

import contextlib
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from crfdask.errors import InputError
from crfdask.grid import TileGrid
from crfdask.jobs.cluster.dispatch import in_runs, run_each
from crfdask.jobs.cluster.manager import Cluster
from crfdask.jobs.cluster.spec import ClusterSpec
from crfdask.jobs.parts import restore_file
from crfdask.jobs.plan import plan_job
from crfdask.jobs.progress import Progress
from tests.jobs.support import marks, quick_job

sizes = st.integers(1, 70)


@pytest.fixture
def terapixel(tmp_path):
    path = tmp_path / "huge.zarr"
    zarr.create_array(path, shape=(10**6, 10**6), chunks=(1024, 1024), dtype="uint8")
    return path


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 3), sizes, sizes, st.integers(5, 40), st.integers(0, 50))
def test_tiles_cover_each_pixel_once(planes, height, width, side, halo):
    grid, cover, read = (
        TileGrid((planes, 2, height, width), side),
        np.zeros((planes, height, width)),
        0,
    )
    for index in range(len(grid)):
        plane, rows, columns = grid[index]
        cover[*plane, rows, columns] += 1
        read += cover[0][grid[index].padded(halo, grid.shape)[1:]].size
    assert (cover == 1).all()
    assert grid.halo_overhead(halo) == pytest.approx(read / cover.size - 1)


@pytest.mark.parametrize("slots", [0, 2, 1000, 5000])
def test_runs_hold_each_tile_once_and_end_singly(slots):
    runs = list(in_runs(range(100_000), 100_000, SimpleNamespace(slots=slots)))
    assert list(itertools.chain(*runs)) == list(range(100_000))
    assert (len(runs[0]), len(runs[-1])) == ({1000: 15, 5000: 5}.get(slots, 1), 1)


def test_the_scheduler_holds_only_a_few_tasks(client):
    with Cluster(ClusterSpec(), Progress(), client) as cluster:
        cluster.start()
        with contextlib.closing(run_each(cluster, abs, itertools.count())) as results:
            held = [len(client.cluster.scheduler.tasks) for _ in itertools.islice(results, 300)]
    assert max(held) < 30


def test_tiles_follow_memory_and_not_the_number_of_workers(terapixel, out):
    def plan(**cluster):
        job = quick_job(terapixel, out, tile=None)
        return plan_job(job, ClusterSpec(type="slurm", **cluster))

    roomy, tight = plan(memory="8GB"), plan(memory="500MB")
    assert tight["tile"] < roomy["tile"] == plan(memory="8GB", jobs=500)["tile"]
    assert tight["memory_bytes"] < 500e6
    assert roomy["tiles_total"] == (-(-(10**6) // roomy["tile"])) ** 2
    assert roomy["output_bytes"] == pytest.approx(4e12 / 3)
    assert roomy["expected_cpu_seconds"] > 0
    assert not out.exists()


def test_more_workers_get_more_tiles_only_if_the_result_is_the_same(tmp_path, out):
    zarr.create_array(source := tmp_path / "in.zarr", shape=(9000, 9000), dtype="uint8")

    def tiles(halo, jobs):
        job = quick_job(source, out, tile=None, step={"halo": halo})
        return plan_job(job, ClusterSpec(type="slurm", jobs=jobs))["tiles_total"]

    assert tiles("exact", 32) >= 64 > tiles("exact", 2)
    assert tiles(8, 32) == tiles(8, 2)


@pytest.mark.parametrize(("tile", "memory"), [(None, "100MB"), (20_000, "2GB")])
def test_a_run_that_cannot_fit_is_refused(terapixel, out, client, tile, memory):
    with pytest.raises(InputError, match=r"needs .* of memory .*--memory"):
        restore_file(
            quick_job(terapixel, out, tile=tile), ClusterSpec(memory=memory), client=client
        )
    assert not out.exists()


def test_a_terapixel_run_starts_writing(terapixel, out, client):
    class StopAtOnce(Progress):
        @contextlib.contextmanager
        def bar(self, label, done, total):
            assert total == 3907**2
            yield self.stop

        def stop(self, count):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        restore_file(quick_job(terapixel, out, tile=256), client=client, progress=StopAtOnce())
    assert marks(out) >= 1
