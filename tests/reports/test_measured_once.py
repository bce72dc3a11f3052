"""However a picture is looked at, its sample is read, mended and measured only once."""

import collections

import numpy as np
import pytest

import crfdask
from crfdask.jobs import plan
from crfdask.reports import inspection, preview
from crfdask.solver.image.sample import Sample
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.noise import estimate
from crfdask.solver.operations.denoise.denoiser import Denoiser
from crfdask.solver.operations.spots.despotter import Despotter
from crfdask.solver.operations.stripes.destriper import Destriper
from tests.reports.helpers import noisy

SIDE = 160


@pytest.fixture
def calls(monkeypatch):
    counts = collections.Counter()

    def count(owner, name, label):
        original = getattr(owner, name)

        def counting(*given):
            counts[label] += 1
            return original(*given)

        monkeypatch.setattr(owner, name, counting)

    count(estimate, "_additive_noise", "noise")
    count(Destriper, "restore", "stripes")
    count(Despotter, "restore", "spots")
    count(Denoiser, "restore", "trials")
    monkeypatch.setattr(plan, "_seconds_per_pixel", lambda *_: 1e-6)
    monkeypatch.setattr(preview, "_panels", lambda *_: [])
    monkeypatch.setattr(preview, "_overview", lambda *_: None)
    monkeypatch.setattr(preview, "write_page", lambda *_, **__: None)
    monkeypatch.setattr(preview.findings, "most_damaged", lambda *_: [])
    return counts


def damaged():
    random = np.random.default_rng(0)
    image = noisy(SIDE, SIDE, sigma=5) + random.normal(0, 8, SIDE)
    return image + 400 * (random.random(image.shape) < 0.002)


def run_preview(path):
    return crfdask.Preview({"input": str(path), "steps": [{"operation": "restore"}]})


def write_page(path):
    preview.write_preview(path, path.with_suffix(".html"))


@pytest.mark.parametrize("look", [run_preview, write_page, inspection.inspect_image])
def test_a_sound_picture_is_read_and_measured_once(tmp_path, calls, windows_read, look):
    np.save(tmp_path / "a.npy", noisy(SIDE, SIDE))
    look(tmp_path / "a.npy")
    assert windows_read == [SIDE**2]
    assert calls == {"noise": 1, "trials": 1}


# `inspect` also tells of the noise as it is before the repairs.
@pytest.mark.parametrize(
    ("look", "estimates"), [(run_preview, 1), (write_page, 1), (inspection.inspect_image, 2)]
)
def test_a_damaged_sample_is_mended_once(tmp_path, calls, look, estimates):
    np.save(tmp_path / "a.npy", damaged())
    look(tmp_path / "a.npy")
    assert (calls["stripes"], calls["spots"], calls["noise"]) == (1, 1, estimates)


def test_each_stain_is_measured_once_for_all_presets(tmp_path, calls):
    lit = np.kron(np.random.default_rng(1).random((2, 10, 10)) < 0.15, np.ones((16, 16)))
    np.save(tmp_path / "a.npy", np.random.default_rng(2).poisson(3 + 90 * lit).astype(np.uint16))
    preview.write_preview(tmp_path / "a.npy", tmp_path / "a.html", axes="CYX")
    assert calls["noise"] == 1 + len(lit)  # Together first, which shows that they are stains.


def test_speckle_that_the_spot_finder_has_sought_is_not_sought_again(calls):
    image = 100 * np.random.default_rng(0).gamma(4, 1 / 4, (1, SIDE, SIDE))
    sample, kind = Sample([Tile(image)]), ImageKind(1, "float64")
    assert estimate.is_speckle(sample, kind)
    assert estimate.read_noise(sample, kind).supported.looks == pytest.approx(4, rel=0.1)
    assert calls == {"noise": 1}


def test_nothing_is_remembered_from_one_call_to_the_next(calls):
    image = noisy(SIDE, SIDE, sigma=5).astype(float)
    before = crfdask.estimate_noise(image).sigma
    image *= 2
    assert crfdask.estimate_noise(image).sigma == pytest.approx(2 * before)
    assert calls["noise"] == 2
