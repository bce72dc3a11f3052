"""An operation is one module and one entry in the registry."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile

import crfdask
from crfdask.options import WHOLE, option
from crfdask.solver.image.tile import Tile
from crfdask.solver.operations import OPERATIONS
from crfdask.solver.steps.request import Request
from crfdask.stored import stored


@stored("Brightener")
@dataclass(frozen=True)
class Brightener:
    by: int
    any_tiling_agrees = True
    noise = crfdask.NoiseModel([0])
    exact_halo = default_halo = 0

    def bytes_per_pixel(self, kind):
        return kind.bands

    def describe(self):
        return [f"by {self.by}"]

    def restore(self, tile, nodata, region, threads):
        return Tile(tile.crop(*region.core).pixels + self.by, solved=True)


@stored("Request", "brighten")
@dataclass(frozen=True, kw_only=True)
class Brighten(Request):
    operation = "brighten"
    by: int = option(1, WHOLE)

    def prepare(self, kind, sample):
        return Brightener(self.by)


def test_a_new_operation_runs_from_a_pipeline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(OPERATIONS, "brighten", Brighten)
    np.save("in.npy", np.eye(40, dtype="u1"))
    job = {"input": "in.npy", "output": "out.tif", "steps": [{"operation": "brighten", "by": 7}]}
    assert crfdask.run(job)["jobs"][0]["measured"] == ["brighten: by 7"]
    np.testing.assert_array_equal(tifffile.imread("out.tif"), np.eye(40) + 7)
    assert crfdask.run(job)["jobs"][0]["status"] == "already finished"


def test_no_name_of_an_operation_is_compared():
    name = "|".join(f'"{name}"' for name in OPERATIONS)
    for path in Path(crfdask.__file__).parent.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search(rf"(==|!=|\bin) \(?({name})|({name}) (==|!=|in\b|not in)", text), path
