"""What every frozen format promises: its files open, verify, export and resume in this release."""

import contextlib
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from distributed import Client
from PIL import Image

import crfdask
from crfdask.jobs.cluster.local import LocalCluster
from tests.freezing import MODIFIED_NS
from tests.jobs.support import files_of, invoke, summary_of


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


class Frozen:
    """The tests of one format. Those that take ``name`` run on each job, ``store`` on each Zarr."""

    version = None
    freeze = None  # The module that made the archive beside it.
    rgb_stores = ()  # A TIFF has their bands last.

    def pytest_generate_tests(self, metafunc):
        jobs = self.freeze.JOBS
        stores = [name for name, (_, suffix, _) in jobs.items() if suffix == "zarr"]
        for argument, names in (("name", list(jobs)), ("store", stores)):
            if argument in metafunc.fixturenames:
                metafunc.parametrize(argument, names)

    @pytest.fixture(scope="class")
    @classmethod
    def client(cls):
        """A worker process for each run would take far longer to start than its tiles take."""
        with contextlib.ExitStack() as stack:
            local = LocalCluster(stack, workers=1, memory=0, in_process=True)
            yield stack.enter_context(Client(local.cluster, set_as_default=False))

    @pytest.fixture(autouse=True)
    def frozen(self, tmp_path, monkeypatch):
        with zipfile.ZipFile(Path(self.freeze.__file__).with_name("frozen.zip")) as archive:
            archive.extractall(tmp_path)
        for path in [*tmp_path.glob("*.tif"), *tmp_path.glob("*.jpg")]:
            os.utime(path, ns=(MODIFIED_NS,) * 2)
        monkeypatch.chdir(tmp_path)

    def output(self, name, state):
        return Path(f"{name}-{state}.{self.freeze.JOBS[name][1]}")

    def check_export(self, store, path):
        """Check what this format's exports must hold besides their pixels."""

    def test_a_finished_output_opens_and_is_left_alone(self, name):
        path = self.output(name, "finished")
        image, before = crfdask.open_image(path), files_of(".")
        bands = [part.compute() for part in (image.data, image.infrared) if part is not None]
        pixels = np.concatenate(bands, axis=image.channel_axis or 0)
        np.testing.assert_array_equal(pixels, independently_read(path))
        assert image.metadata.history[-1]["format_version"] == self.version
        assert crfdask.run(f"{name}-finished.toml")["jobs"][0]["status"] == "already finished"
        assert files_of(".") == before

    def test_a_store_verifies_and_its_damage_is_repaired(self, store, client):
        path, intact = self.output(store, "finished"), self.output(store, "intact")
        assert summary_of("status", path, "--verify")["faults"] == 0
        zarr_files = files_of(path)
        for key, content in zarr_files.items():
            (intact / key).parent.mkdir(parents=True, exist_ok=True)
            (intact / key).write_bytes(content)
        chunk = next(iter(json.loads(zarr_files[".crfdask/marks/0/0/0"])["chunks"]))
        (path / chunk).write_bytes(zarr_files[chunk][:-1])
        assert invoke("status", path, "--verify").exit_code == 1
        assert crfdask.run(f"{store}-finished.toml", client=client)["tiles_computed"] == 1
        assert_same_but_for_rounding(path, intact)

    def test_a_store_exports(self, store):
        path = self.output(store, "finished")
        summary_of("export", path, "out.tif")
        exported = tifffile.imread("out.tif")
        exported = np.moveaxis(exported, -1, 0) if store in self.rgb_stores else exported
        np.testing.assert_array_equal(exported, independently_read(path))
        self.check_export(store, "out.tif")

    def test_a_half_finished_run_resumes(self, name, client):
        path = self.output(name, "half")
        status = summary_of("status", path, "--verify")
        assert status["state"] == "stopped"
        summary = crfdask.run(f"{name}-half.toml", client=client)
        assert summary["tiles_resumed"] == status["tiles_done"] > 0
        assert summary["tiles_total"] > summary["tiles_resumed"]
        assert_same_but_for_rounding(path, self.output(name, "finished"))
