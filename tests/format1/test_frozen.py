"""What users stored with format 1 opens, verifies, exports and resumes in this release."""

import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from PIL import Image

import crfdask
from tests.format1.freeze import JOBS, MODIFIED_NS, PLACE
from tests.jobs.support import files_of, invoke, summary_of

STORES = [name for name, (_, suffix, _) in JOBS.items() if suffix == "zarr"]


@pytest.fixture(autouse=True)
def frozen(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name("frozen.zip")) as archive:
        archive.extractall(tmp_path)
    for path in tmp_path.glob("*.tif"):
        os.utime(path, ns=(MODIFIED_NS, MODIFIED_NS))
    monkeypatch.chdir(tmp_path)


def output(name, state):
    return Path(f"{name}-{state}.{JOBS[name][1]}")


def independently_read(path):
    if path.suffix == ".zarr":
        group = zarr.open_group(path, mode="r")
        return group["image" if "image" in group else "0"][...]
    return np.asarray(Image.open(path)) if path.suffix == ".png" else tifffile.imread(path)


def assert_same_but_for_rounding(path, expected):
    """Processors round differently, which now and then changes a match."""
    found, expected = (independently_read(one).astype(float) for one in (path, expected))
    assert np.array_equal(np.isnan(found), np.isnan(expected))
    assert np.nanmean(np.abs(found - expected)) < 0.05


@pytest.mark.parametrize("name", JOBS)
def test_a_finished_output_opens_and_is_left_alone(name):
    path = output(name, "finished")
    image, before = crfdask.open_image(path), files_of(".")
    np.testing.assert_array_equal(image.data.compute(), independently_read(path))
    assert image.metadata.history[-1]["format_version"] == 1
    assert crfdask.run(f"{name}-finished.toml")["jobs"][0]["status"] == "already finished"
    assert files_of(".") == before


@pytest.mark.parametrize("name", STORES)
def test_a_store_verifies_and_its_damage_is_repaired(name):
    path, intact = output(name, "finished"), output(name, "intact")
    assert summary_of("status", path, "--verify")["faults"] == 0
    zarr_files = files_of(path)
    for key, content in zarr_files.items():
        (intact / key).parent.mkdir(parents=True, exist_ok=True)
        (intact / key).write_bytes(content)
    chunk = next(iter(json.loads(zarr_files[".crfdask/marks/0/0/0"])["chunks"]))
    (path / chunk).write_bytes(zarr_files[chunk][:-1])
    assert invoke("status", path, "--verify").exit_code == 1
    assert crfdask.run(f"{name}-finished.toml")["tiles_computed"] == 1
    assert_same_but_for_rounding(path, intact)


@pytest.mark.parametrize("name", STORES)
def test_a_store_exports(name):
    path = output(name, "finished")
    summary_of("export", path, "out.tif")
    exported = tifffile.imread("out.tif")
    exported = np.moveaxis(exported, -1, 0) if name == "camera" else exported
    np.testing.assert_array_equal(exported, independently_read(path))
    if name in ("scene", "heights"):
        with rasterio.open("out.tif") as file:
            assert (file.crs, file.transform) == (PLACE["crs"], PLACE["transform"])


@pytest.mark.parametrize("name", JOBS)
def test_a_half_finished_run_resumes(name):
    path = output(name, "half")
    status = summary_of("status", path, "--verify")
    assert status["state"] == "stopped"
    summary = crfdask.run(f"{name}-half.toml")
    assert summary["tiles_resumed"] == status["tiles_done"] > 0
    assert summary["tiles_total"] > summary["tiles_resumed"]
    assert_same_but_for_rounding(path, output(name, "finished"))


def test_a_finished_run_gets_its_report():
    assert invoke("run", "scene-finished.toml", "--report", "scene.html").exit_code == 0
    assert "Inpaint, then denoise" in Path("scene.html").read_text(encoding="utf-8")


def test_a_noise_file_keeps_its_meaning():
    stored = json.loads(Path("noise.json").read_text())
    model = crfdask.NoiseModel.from_dict(stored)
    intensities, sigmas = model.by_intensity()
    np.testing.assert_allclose(sigmas, np.sqrt(intensities), rtol=0.15)  # It is photon noise.
    assert model.to_dict() == stored
