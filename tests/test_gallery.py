"""The gallery shows what `restore` did to each file, and goes on after one is refused."""

import json

import numpy as np
import pytest
import tifffile
from PIL import Image

import crfdask
from benchmarks import gallery
from tests.jobs.support import noisy_picture, write_tiff


def test_the_gallery(tmp_path, monkeypatch):
    images, page, noisy = tmp_path / "images", tmp_path / "page", noisy_picture(64, 400)
    write_tiff(images / "damaged/a&b.tif", noisy)
    write_tiff(images / "damaged/unwanted.tiff")
    (images / "instruments").mkdir()
    (images / "instruments/broken.tif").write_text("no image")
    (images / "formats/deeper").mkdir(parents=True)
    with tifffile.TiffWriter(images / "formats/deeper/pages.tif") as file:
        file.write(noisy_picture(48, 64), metadata=None)
        file.write(np.dstack([noisy_picture(64, 56, seed) for seed in range(3)]), metadata=None)
    monkeypatch.setattr(gallery, "EXTRA_OPTIONS", {"a&b.tif": {"fix": "spots"}})
    gallery.main(["--images", str(images), "--page", str(page), "a&b", "broken", "pages"])

    plain, again, refused, pages = json.loads((page / "results.json").read_text())["entries"]
    (image,) = plain["images"]
    removed = noisy - crfdask.restore(noisy).astype(float)
    assert image["channels"] == [
        {
            "name": "channel 1",
            "light_change_percent": pytest.approx(-100 * removed.sum() / noisy.sum(), abs=0.01),
            "rms_removed": pytest.approx(np.sqrt(np.mean(removed**2)), rel=0.01),
        }
    ]
    assert again["images"][0]["channels"][0]["rms_removed"] == 0
    assert refused["status"] == "refused"
    assert [len(one["channels"]) for one in pages["images"]] == [1, 3]
    # The wide picture is cropped, and the small pages are enlarged.
    rows = [row for one in (image, *pages["images"]) for row in one["rows"]]
    sizes = [Image.open(page / row["panels"][2]["file"]).size for row in rows]
    assert sizes == [(384, 64), (384, 288), (336, 384)]
    html = (page / "index.html").read_text(encoding="utf-8")
    assert "a&amp;b.tif" in html
    assert "a&b" not in html
    assert "Refused: " in html
    assert image["measured"][-1] in html
    assert Image.open(page / "sheet-01.png").size == (1200, 1600)


def test_a_folder_may_be_one_input(tmp_path):
    for name in ("a.zarr/0/0", "b.vsi", "_b_/stack/frame.ets", "c/d.png", "c/README.md", "slide/1"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(bytes(128) + b"DICM" * name.startswith("slide"))
    found = [path.relative_to(tmp_path).as_posix() for path in gallery.find_inputs(tmp_path)]
    assert found == ["a.zarr", "b.vsi", "c/d.png", "slide"]
