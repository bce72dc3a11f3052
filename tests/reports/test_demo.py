import re
import sys

import numpy as np
import pytest
import zarr
from PIL import Image

from crfdask import demo
from tests.reports.helpers import crfdask, noisy, save_png

skimage = pytest.importorskip("skimage", reason="needs the demo extra")


def test_the_demo_restores_in_tiles_and_can_be_repeated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder, clean = tmp_path / "crfdask-demo", skimage.data.astronaut()
    folder.mkdir()
    (folder / "notes.txt").write_text("mine")
    printed = crfdask("demo").stdout
    lines = re.findall(r"(\w+) +PSNR (\S+) dB -> (\S+) dB, 4 tiles, (\S+)", printed)
    assert [line[0] for line in lines] == ["restore", "denoise", "inpaint", "deblur"]
    for _, before, after, store in lines:
        restored = np.moveaxis(zarr.open_group(store, mode="r")["0"][:], 0, -1)
        psnr = skimage.metrics.peak_signal_noise_ratio(clean, restored)
        assert float(after) == pytest.approx(psnr, abs=0.006)
        assert psnr > max(30, float(before) + 8)
    assert "public domain" in printed
    with Image.open(folder / "before-after.png") as picture:
        assert picture.width == 1330

    # A smaller photograph makes the second run quick, and shows that it is made afresh.
    monkeypatch.setattr(demo, "_photograph", lambda: clean[:48, :48])
    crfdask("demo")
    assert zarr.open_group(folder / "denoised.zarr", mode="r")["0"].shape == (3, 48, 48)
    assert (folder / "notes.txt").read_text() == "mine"


def edited_picture(path):
    demo._save(Image.fromarray(noisy(20, 20)), path)
    with Image.open(path) as picture:
        text = demo.PngImagePlugin.PngInfo()
        for item in picture.text.items():
            text.add_text(*item)
    Image.fromarray(noisy(20, 20, seed=1)).save(path, pnginfo=text)


def own_result(path):
    crfdask("denoise", save_png(path.with_name("mine.png"), noisy(30, 30)), path, "--sigma", 5)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("noisy.png", lambda path: save_png(path, noisy(20, 20))),
        ("mask.png", lambda path: path.write_text("mine")),
        ("before-after.png", edited_picture),
        ("deblurred.zarr", lambda path: zarr.create_array(path, data=noisy(20, 20))),
        ("denoised.zarr", own_result),
    ],
)
def test_the_demo_replaces_nothing_that_it_did_not_write(tmp_path, name, make):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    make(tmp_path / name)
    before = contents()
    assert name in crfdask("demo", tmp_path, status=2).stderr
    assert contents() == before


def test_a_folder_that_is_a_file_is_refused(tmp_path):
    (tmp_path / "taken").write_text("mine")
    assert "taken" in crfdask("demo", tmp_path / "taken", status=2).stderr


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "skimage", None)
    assert "demo extra" in crfdask("demo", tmp_path / "demo", status=2).stderr
    assert not any(tmp_path.iterdir())
