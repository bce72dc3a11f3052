"""Scripted failures: what is kept, what is refused, and what is repaired."""

import errno
import itertools
import json
import shutil

import numpy as np
import pytest
import zarr

from crfdask import Stage
from crfdask.errors import InputError, RunError
from crfdask.formats import Source, location
from crfdask.formats.store.writer import Store
from crfdask.jobs import attempt, runner
from crfdask.jobs.cluster.spec import ClusterSpec
from crfdask.jobs.output import destination as output
from crfdask.jobs.output import record
from crfdask.jobs.output.status import job_status
from crfdask.jobs.parts import restore_file
from crfdask.solver.crf import tables
from tests.jobs.support import (
    corrupt_tile,
    files_of,
    marks,
    noisy_picture,
    quick_job,
    wait_until,
    write_tiff,
)


@pytest.fixture
def stop_halfway(client, monkeypatch):
    """Return a function that runs a job until the disk fills up, from the third row of tiles."""

    def run(job):
        write = Store.write_tile

        def fill_up(store, plane, rows, *arguments):
            if rows.start >= 128:
                raise OSError(errno.ENOSPC, "No space left on device")
            return write(store, plane, rows, *arguments)

        with monkeypatch.context() as patch:
            patch.setattr(Store, "write_tile", fill_up)
            with pytest.raises(RunError, match=r"No room to write.*same command again"):
                restore_file(job, client=client)
            wait_until(lambda: not any(client.run(_busy).values()))

    return run


def _busy(dask_worker):
    return len(dask_worker.state.tasks)


def test_a_full_disk_loses_nothing(source, out, client, stop_halfway, undisturbed):
    stop_halfway(quick_job(source, out))
    status = job_status(out)
    assert (status["state"], status["tiles_done"]) == ("stopped", marks(out))
    with pytest.raises((FileNotFoundError, zarr.errors.GroupNotFoundError)):
        zarr.open_group(out, mode="r")
    summary = restore_file(quick_job(source, out, tile=None), client=client)
    assert summary["tiles_resumed"] == status["tiles_done"] >= 5
    assert summary["tiles_computed"] == 20 - status["tiles_done"]
    assert files_of(out) == undisturbed


@pytest.mark.parametrize("name", ["out.zarr", "out.tif", "out.png"])
def test_a_finished_output_is_left_alone(source, tmp_path, client, name):
    job = quick_job(source, tmp_path / name, tile=128)
    restore_file(job, client=client)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    # It needs no cluster at all, so the scheduler file is never looked for.
    summary = restore_file(job, ClusterSpec(scheduler=str(tmp_path / "absent.json")))
    assert (summary["tiles_computed"], summary["tiles_skipped"]) == (0, 6)
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_a_tiff_resumes_from_its_work_store(source, tmp_path, client, stop_halfway):
    job = quick_job(source, tmp_path / "out.tif")
    stop_halfway(job)
    assert not (tmp_path / "out.tif").exists()
    assert job_status(job.output)["state"] == "stopped"
    assert restore_file(job, client=client)["tiles_resumed"] >= 5
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.tif", "out.tif"]
    assert job_status(job.output)["state"] == "finished"


@pytest.mark.parametrize(
    ("name", "owner", "function"),
    [
        ("out.zarr", Store, "create"),
        ("out.zarr", output.Output, "confirm_created"),
        ("out.zarr", Store, "finish"),
        ("out.tif", attempt, "export"),
        ("out.tif", runner.Run, "_warn"),
    ],
)
def test_a_stop_between_phases(source, tmp_path, client, monkeypatch, name, owner, function):
    def stop(*arguments, **options):
        # The run warns twice: before the tiles, and between the export and its own tidying up.
        if function != "_warn" or (tmp_path / name).exists():
            raise RunError("Stopped.")

    job = quick_job(source, tmp_path / name, tile=128)
    with monkeypatch.context() as patch:
        patch.setattr(owner, function, _stop if function == "export" else stop)
        with pytest.raises(RunError, match="Stopped"):
            restore_file(job, client=client)
    summary = restore_file(job, client=client)
    assert summary["tiles_computed"] == (6 if "create" in function else 0)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.tif", name]
    assert job_status(job.output)["state"] == "finished"


@pytest.mark.parametrize("exporting", [False, True])
def test_a_rerun_clears_what_a_kill_left_after_the_export(source, tmp_path, client, exporting):
    job = quick_job(source, tmp_path / "out.tif", tile=None)
    restore_file(job, client=client)
    (tmp_path / "out.tif.crfdask-work").mkdir()
    if exporting:
        (tmp_path / ".out.tif.crfdask-export").mkdir()
    assert restore_file(job, client=client)["status"] == "already finished"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.tif", "out.tif"]


def _stop(*arguments, **options):
    raise RunError("Stopped.")


def test_torn_work_is_redone_on_resume(source, out, client, stop_halfway, undisturbed):
    stop_halfway(quick_job(source, out))
    written = marks(out)
    (out / "0/0/0").write_bytes(b"torn")
    (out / ".crfdask/marks/0/0/1").write_bytes(b"")
    assert restore_file(quick_job(source, out), client=client)["tiles_resumed"] == written - 2
    assert files_of(out) == undisturbed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step": {"sigma": 12}}, "sigma was 10, is 12"),
        ({"step": {"preset": "balanced", "halo": 9}}, "preset was fast, is balanced; halo was 8"),
        ({"tile": 128}, "tile was 64, is 128"),
        ({"zarr_format": 3}, "zarr_format was 2, is 3"),
        ("input", "the input .*in.tif has changed"),
    ],
)
def test_another_job_is_refused(source, out, client, stop_halfway, change, message):
    stop_halfway(quick_job(source, out))
    if change == "input":
        write_tiff(source, noisy_picture(seed=1))
    before, options = files_of(out), change if isinstance(change, dict) else {}
    with pytest.raises(InputError, match=message):
        restore_file(quick_job(source, out, **options), client=client)
    assert files_of(out) == before
    summary = restore_file(quick_job(source, out, overwrite=True, **options), client=client)
    assert summary["tiles_computed"] == summary["tiles_total"]


def test_overwrite_continues_the_same_job_and_redoes_a_finished_one(
    source, out, client, stop_halfway
):
    job = quick_job(source, out, overwrite=True)
    stop_halfway(job)
    assert restore_file(job, client=client)["tiles_resumed"] >= 5
    assert restore_file(job, client=client)["tiles_computed"] == 20


def test_a_later_release_with_other_presets_continues_with_the_stored_ones(
    source, out, client, stop_halfway, undisturbed, monkeypatch
):
    stop_halfway(quick_job(source, out))
    monkeypatch.setattr(record, "__version__", "99")
    monkeypatch.setattr(tables, "load", lambda name: (Stage(group=4, variance=1),))
    assert restore_file(quick_job(source, out), client=client)["tiles_resumed"] >= 5
    assert files_of(out) == undisturbed


def test_a_moved_job_resumes(source, out, tmp_path, client, stop_halfway):
    stop_halfway(quick_job(source, out))
    job = quick_job(source.rename(tmp_path / "moved.tif"), out.rename(tmp_path / "moved.zarr"))
    assert restore_file(job, client=client)["tiles_resumed"] >= 5


def test_a_newer_record_is_refused(source, out, client):
    restore_file(quick_job(source, out, tile=None), client=client)
    manifest = json.loads((out / ".crfdask/store.json").read_text())
    manifest["record"]["format_version"] += 1
    (out / ".crfdask/store.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="newer crfdask"):
        restore_file(quick_job(source, out), client=client)


def test_verify_finds_damage_and_the_next_run_repairs_it(source, out, client, undisturbed):
    restore_file(quick_job(source, out), client=client)
    assert job_status(out, verify=True)["faults"] == 0
    flipped = bytearray((out / "0/1/2").read_bytes())
    flipped[-1] ^= 1
    (out / "0/1/2").write_bytes(flipped)
    (out / "0/3/4").unlink()
    (out / "1/0/0").write_bytes(b"")
    status = job_status(out, verify=True)
    assert (status["damaged"], status["missing"]) == (["0/1/2", "1/0/0"], ["0/3/4"])
    assert job_status(out)["state"] == "damaged"
    assert restore_file(quick_job(source, out), client=client)["tiles_computed"] == 2
    assert files_of(out) == undisturbed


def test_lost_marks_are_not_taken_for_soundness(source, out, client):
    restore_file(quick_job(source, out, tile=128), client=client)
    shutil.rmtree(out / ".crfdask/marks/0")
    assert job_status(out, verify=True)["faults"] == 6


@pytest.mark.usefixtures("short_pauses")
def test_passing_errors_are_retried(source, out, client, monkeypatch, undisturbed):
    failed = set()

    def failing_once(function, key):
        def call(*arguments, **options):
            if key(*arguments) not in failed:
                failed.add(key(*arguments))
                raise OSError(errno.EIO, "Input/output error")
            return function(*arguments, **options)

        return call

    monkeypatch.setattr(Source, "read", failing_once(Source.read, lambda _, *place: str(place)))
    write = failing_once(Store.write_tile, lambda _, plane, *place: str(place[:2]))
    monkeypatch.setattr(Store, "write_tile", write)
    restore_file(quick_job(source, out), client=client)
    assert len(failed) >= 40
    assert files_of(out) == undisturbed


@pytest.mark.usefixtures("short_pauses")
def test_a_lasting_error_ends_the_run_early(source, out, client, monkeypatch):
    write, calls = location.write_bytes, itertools.count()

    def refuse_chunks(path, *arguments, **options):
        if ".crfdask" not in path:
            next(calls)
            raise PermissionError(errno.EACCES, "Permission denied")
        write(path, *arguments, **options)

    monkeypatch.setattr(location, "write_bytes", refuse_chunks)
    with pytest.raises(RunError, match=r"8 tiles in a row failed.*Permission denied"):
        restore_file(quick_job(source, out, tile=16), client=client)
    assert next(calls) < 221


@pytest.mark.parametrize("sigma", [10, None])
def test_a_corrupt_input_tile_stops_no_other(source, out, client, sigma):
    corrupt_tile(source, 7)
    job = quick_job(source, out, step={"sigma": sigma, "halo": 0})
    with pytest.raises(RunError, match="rows 64–127, columns 128–191") as caught:
        restore_file(job, client=client)
    summary = caught.value.summary
    assert (summary["tiles_computed"], summary["tiles_failed"]) == (19, 1)
    status = job_status(out)
    assert (status["state"], status["tiles_done"], len(status["failures"])) == ("stopped", 19, 1)


def test_an_input_that_changes_during_the_run_is_noticed(source, out, client, monkeypatch):
    level = runner.write_level

    def write_then_change(*arguments):
        tally = level(*arguments)
        write_tiff(source, noisy_picture(seed=1))
        return tally

    monkeypatch.setattr(runner, "write_level", write_then_change)
    with pytest.raises(RunError, match="changed during the run"):
        restore_file(quick_job(source, out, tile=None), client=client)
    assert job_status(out)["state"] == "stopped"


def test_a_dead_runs_worker_cannot_write_into_the_next_job(source, out, client, monkeypatch):
    writers, level = [], runner.write_level
    monkeypatch.setattr(runner, "write_level", lambda w, *a: writers.append(w) or level(w, *a))
    restore_file(quick_job(source, out, tile=128), client=client)
    restore_file(
        quick_job(source, out, tile=128, overwrite=True, step={"sigma": 30}), client=client
    )
    before = files_of(out)
    with pytest.raises(RunError, match="replaced"):
        writers[0]([0])
    assert files_of(out) == before


@pytest.mark.parametrize("name", ["mine.zarr", "mine.tif", "x.tif.crfdask-work"])
def test_a_folder_that_is_not_ours_survives_overwrite(source, tmp_path, client, name):
    zarr.save_array(tmp_path / name, np.arange(4))
    before = files_of(tmp_path)
    job = quick_job(source, tmp_path / name.removesuffix(".crfdask-work"), overwrite=True)
    with pytest.raises(InputError, match=r"did not write it|is a folder"):
        restore_file(job, client=client)
    assert files_of(tmp_path) == before


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_the_input_is_never_the_output(source, tmp_path, client, link):
    getattr(tmp_path / "link.tif", link)(source)
    with pytest.raises(InputError, match="is the input"):
        restore_file(quick_job(source, tmp_path / "link.tif", overwrite=True), client=client)
