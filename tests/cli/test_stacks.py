"""``--along`` from files to files."""

import numpy as np
import pytest
import tifffile

import crfdask
from benchmarks import stack_scenes
from benchmarks.protocol import add_noise, psnr
from tests.jobs.support import invoke, pixels_of, summary_of
from tests.reports.helpers import Page

CLEAN = stack_scenes.cells(9, (80, 48, 150))
NOISY = add_noise(CLEAN, 15).clip(0, 255).astype(np.uint8)


def written(path, pixels=NOISY, axes="ZYX"):
    tifffile.imwrite(path, pixels, ome=True, metadata={"axes": axes}, photometric="minisblack")
    return path


def test_boxes_are_planned_written_verified_and_resumed(tmp_path):
    source, store = written(tmp_path / "in.ome.tif"), tmp_path / "out.zarr"
    command = "denoise", source, store, "--along", "Z", "--preset", "fast", "--tile", 96
    plan = summary_of(*command, "--dry-run")
    assert plan["tiles_total"] == 2 * -(-80 // plan["tile_planes"]) > 2
    assert summary_of(*command, "--workers", 2)["tiles_computed"] == plan["tiles_total"]
    expected = crfdask.denoise(NOISY, preset="fast", stack_axis=0)
    np.testing.assert_array_equal(pixels_of(store), expected)
    next(path for path in (store / "0" / "70").rglob("*") if path.is_file()).unlink()
    assert invoke("status", store, "--verify").exit_code == 1
    assert summary_of(*command)["tiles_computed"] == 1
    assert summary_of("status", store)["tiles_done"] == plan["tiles_total"]
    np.testing.assert_array_equal(pixels_of(store), expected)


@pytest.mark.parametrize(("axes", "command"), [("ZYX", "denoise"), ("TYX", "restore")])
def test_the_option_is_mentioned_where_it_is_not_used(tmp_path, axes, command):
    source = written(tmp_path / "in.ome.tif", NOISY[:4], axes)
    assert f"--along {axes[0]}" in invoke(command, source, tmp_path / "out.tif").stderr
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), crfdask.denoise(NOISY[:4]))


def test_restore_uses_z_in_each_channel_and_at_each_time(tmp_path):
    shape = (2, 4, 2, 48, 150)
    clean, noisy = (a[:16].reshape(2, 2, 4, 48, 150).swapaxes(1, 2) for a in (CLEAN, NOISY))
    source = written(tmp_path / "in.ome.tif", noisy, "TZCYX")
    assert "along Z" in str(summary_of("restore", source, tmp_path / "a.ome.tif")["measured"])
    summary_of("restore", source, tmp_path / "b.ome.tif", "--along", "none")
    across, alone = (crfdask.open_image(tmp_path / f"{n}.ome.tif") for n in "ab")
    order = [across.axes.index(letter) for letter in "TZCYX"]
    scores = [
        psnr(np.asarray(one.data).transpose(order).reshape(shape), clean) for one in (across, alone)
    ]
    assert scores[0] > scores[1] + 0.5


def test_an_axis_that_is_not_there_is_named(tmp_path):
    result = invoke(
        "denoise", written(tmp_path / "in.ome.tif"), tmp_path / "a.zarr", "--along", "t"
    )
    assert result.exit_code == 2
    assert "no T axis" in result.stderr


def test_a_pipeline_fills_a_slice_and_deblurs_with_a_psf_file(tmp_path):
    gappy = NOISY[:8, :, :64].clip(1)
    gappy[3] = 0
    psf = written(
        tmp_path / "psf.ome.tif", np.ones((3, 1, 1), np.uint8) * np.ones((3, 3), np.uint8)
    )
    steps = [
        {"operation": "inpaint", "missing": 0, "along": "Z", "preset": "fast"},
        {"operation": "deblur", "psf": psf, "sigma": 15, "preset": "fast"},
    ]
    job = {"input": written(tmp_path / "in.ome.tif", gappy), "output": tmp_path / "a.zarr"}
    assert crfdask.run(job | {"steps": steps})["pixels_filled"] == 48 * 64
    assert psnr(pixels_of(job["output"])[3], CLEAN[3, :, :64]) > 22


def test_the_preview_shows_what_the_run_gives(tmp_path):
    source = written(tmp_path / "in.ome.tif", NOISY[:5, :, :48], "TYX")
    assert invoke("preview", source, tmp_path / "page.html", "--along", "T").exit_code == 0
    page, result = Page(tmp_path / "page.html"), crfdask.restore(NOISY[:5, :, :48], stack_axis=0)
    shown = page.pictures("After", "preset=balanced strength=1")[0]
    assert any(np.array_equal(shown, plane) for plane in result)
    assert "--along T" in page.texts("code")[0]
