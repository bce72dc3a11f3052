"""Quotas of files: the count, its warning, and shards that span several tiles."""

import numpy as np
import pytest
import tifffile
import zarr

import crfdask
from crfdask.formats import DamagedInput, location
from crfdask.formats.store import chunks
from crfdask.formats.store.writer import Store
from crfdask.jobs import file_count
from crfdask.jobs.parts import restore_file
from tests.jobs import array
from tests.jobs.support import (
    files_of,
    invoke,
    noisy_picture,
    pixels_of,
    quick_job,
    summary_of,
    write_tiff,
)


@pytest.fixture(scope="module")
def huge(tmp_path_factory):
    """100 RGB gigapixels, of which none is stored."""
    path = tmp_path_factory.mktemp("huge") / "in.zarr"
    zarr.create_array(path, shape=(316_228, 316_228, 3), chunks=(512, 512, 3), dtype="u1")
    return path


@pytest.mark.parametrize("command", [["denoise", "--sigma=10"], ["inpaint", "--missing=7"]])
def test_100_gigapixels_are_few_files_as_zarr_3(huge, out, command):
    plan = summary_of(
        *command, huge, out, "--axes=YXS", "--dry-run", "--memory=2GB", "--zarr-format=3"
    )
    assert plan["files"] < 30_000
    assert plan["memory_bytes"] < 2e9
    assert not any("quota" in warning for warning in plan["warnings"])


def test_a_dry_run_warns_of_them_as_zarr_2(huge, out):
    text = invoke("denoise", huge, out, "--axes=YXS", "--dry-run", "--sigma=10").stderr
    assert "Files:   about 1,5" in text
    assert "--zarr-format 3 makes far fewer" in text


def test_a_run_warns_too(source, out, client, monkeypatch):
    monkeypatch.setattr(file_count, "_MANY_FILES", 3)
    (warning,) = restore_file(quick_job(source, out, tile=512), client=client)["warnings"]
    assert "about 4 files" in warning


def test_shards_of_several_tiles_hold_the_same_pixels(tmp_path, out, monkeypatch):
    array.with_threads(monkeypatch.setattr)
    pixels = np.dstack([np.tile(noisy_picture(24, 550, seed), 8) for seed in range(3)])
    pixels[5:7, 900:1100] = 0
    source, plain = write_tiff(tmp_path / "in.tif", pixels), tmp_path / "plain.zarr"
    flags = ["--missing=0", "--preset=fast", "--tile=1024", "--zarr-format=3"]
    expected = summary_of("inpaint", source, plain, *flags)
    monkeypatch.setattr(file_count, "_FEW_FILES", 60)
    monkeypatch.setattr(chunks, "_LARGEST_WHOLE_READ", 1024)
    plan = summary_of("inpaint", source, out, *flags, "--dry-run")
    for part in (1, 2):
        summary = summary_of("inpaint", source, out, *flags, f"--part={part}/2")
    assert (plan["shard"], summary["tiles_total"], summary["tile"]) == (3072, 2, 1024)
    assert summary["pixels_filled"] == expected["pixels_filled"] == 400
    assert plan["files"] == sum(not name.endswith(".json") for name in files_of(out)) < 60
    for name in [f"{group}{level}" for group in ("", "labels/filled/") for level in range(6)]:
        np.testing.assert_array_equal(pixels_of(out, name), pixels_of(plain, name))
    assert summary_of("status", out, "--verify")["faults"] == 0
    summary_of("export", out, tmp_path / "out.tif")
    exported = np.moveaxis(tifffile.imread(tmp_path / "out.tif"), -1, 0)
    np.testing.assert_array_equal(exported, pixels_of(plain))

    shard = out / "0/c/0/0/0"
    shard.write_bytes(shard.read_bytes()[:-9])
    with pytest.raises(DamagedInput):
        crfdask.open_image(out).data.compute()
    assert invoke("status", out, "--verify").exit_code == 1
    monkeypatch.setattr(file_count, "_FEW_FILES", 30_000)
    assert summary_of("inpaint", source, out, *flags)["tiles_resumed"] == 1
    np.testing.assert_array_equal(pixels_of(out), pixels_of(plain))


def test_a_shard_of_several_rows_survives_a_failed_write(
    source, out, client, monkeypatch, short_pauses
):
    write, failed = location.write_bytes, set()

    def fail_once(path, *more, **options):
        if "/0/c/" in path and path not in failed:
            failed.add(path)
            raise OSError("Stale file handle")
        write(path, *more, **options)

    plain = out.with_name("plain.zarr")
    restore_file(quick_job(source, plain), client=client)
    monkeypatch.setattr(location, "write_bytes", fail_once)
    monkeypatch.setattr(file_count, "_FEW_FILES", 12)
    restore_file(quick_job(source, out, zarr_format=3), client=client)
    assert (Store.open(out).layout.unit, len(failed)) == (192, 4)
    np.testing.assert_array_equal(pixels_of(out), pixels_of(plain))
