"""What users stored with format 1 opens, verifies, exports and resumes in this release."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio

import crfdask
from tests.format1 import freeze
from tests.jobs.support import invoke

pytest.register_assert_rewrite("tests.frozen")
from tests.frozen import Frozen  # noqa: E402


class TestFormat1(Frozen):
    version, freeze, rgb_stores = 1, freeze, ("camera",)

    def check_export(self, store, path):
        if store in ("scene", "heights"):
            with rasterio.open(path) as file:
                assert {"crs": file.crs, "transform": file.transform} == freeze.PLACE

    def test_a_finished_run_gets_its_report(self):
        assert invoke("run", "scene-finished.toml", "--report", "scene.html").exit_code == 0
        assert "Inpaint, then denoise" in Path("scene.html").read_text(encoding="utf-8")

    def test_a_noise_file_keeps_its_meaning(self):
        stored = json.loads(Path("noise.json").read_text())
        model = crfdask.NoiseModel.from_dict(stored)
        intensities, sigmas = model.by_intensity()
        np.testing.assert_allclose(sigmas, np.sqrt(intensities), rtol=0.15)  # It is photon noise.
        assert model.to_dict() == stored
