"""What users stored with format 2 opens, verifies, exports and resumes in this release."""

import json
import re
from pathlib import Path

import pytest
import tifffile

import crfdask
from tests.format2 import freeze
from tests.jobs.support import invoke

pytest.register_assert_rewrite("tests.frozen")
from tests.frozen import Frozen  # noqa: E402


def assert_holds(found, stored):
    """A later release may add keys at any depth, and must keep all that was stored."""
    if isinstance(stored, dict):
        for key, item in stored.items():
            assert_holds(found[key], item)
    elif isinstance(stored, list):
        for pair in zip(found, stored, strict=True):
            assert_holds(*pair)
    else:
        assert found == stored


def assert_tells_the_same(text, path):
    """The wording is free to change, and the figures are not."""
    stored = Path(path).read_text(encoding="utf-8")
    then, now = (set(re.findall(r"\d+(?:\.\d+)?", one)) for one in (stored, text))
    assert then
    assert then <= now, text


class TestFormat2(Frozen):
    version, freeze, rgb_stores = 2, freeze, ("photo",)

    def test_a_finished_run_gets_its_report(self):
        assert invoke("run", "spots-finished.toml", "--report", "spots.html").exit_code == 0
        page = Path("spots.html").read_text(encoding="utf-8")
        assert f"bad column at {freeze.BAD_COLUMN}" in page

    def test_a_resumed_slide_keeps_its_levels_and_its_compression(self, client):
        crfdask.run("slide-half.toml", client=client)
        layouts = []
        for state in ("finished", "half"):
            with tifffile.TiffFile(self.output("slide", state)) as file:
                layouts.append([(page.shape, page.compression.name) for page in file.pages])
        assert layouts[0] == layouts[1]
        assert len(layouts[0]) > 1
        assert {compression for _, compression in layouts[0]} == {"JPEG"}

    def test_a_noise_file_keeps_its_meaning(self):
        stored = json.loads(Path("noise.json").read_text())
        model = crfdask.NoiseModel.from_dict(stored)
        assert model.hidden == tuple(stored["hidden"])
        assert model.to_dict() == stored
        assert_tells_the_same(model.describe(), "noise.txt")

    def test_a_diagnosis_keeps_its_meaning(self):
        stored = json.loads(Path("diagnosis.json").read_text())
        diagnosis = crfdask.Diagnosis.from_dict(stored)
        assert diagnosis.found == tuple(stored["found"]) == ("stripes", "spots", "noise")
        assert_holds(diagnosis.to_dict(), {key: stored[key] for key in ("recipe", "found")})
        assert set(stored) <= set(diagnosis.to_dict())
        assert_tells_the_same(str(diagnosis), "diagnosis.txt")
