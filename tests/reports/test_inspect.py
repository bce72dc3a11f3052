import json

import numpy as np
import pytest
import tifffile
from PIL import Image

from crfdask.jobs.spec.files import read_noise
from crfdask.reports import inspection
from tests.reports.helpers import Page, crfdask, noisy, save_geotiff, save_png
from tests.shared_data import DATA, needs_data


@pytest.fixture
def one_preset(monkeypatch):
    monkeypatch.setattr(inspection, "PRESETS", ("fast",))


def as_json(*arguments):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(crfdask("inspect", *arguments, "--json").stdout, parse_constant=refuse)


def test_the_file_its_noise_and_each_preset_are_described(tmp_path):
    found = as_json(save_png(tmp_path / "a.png", noisy(120, 150, sigma=12)))
    assert (found["height"], found["width"], found["dtype"]) == (120, 150, "uint8")
    assert found["noise"]["sigma"] == pytest.approx(12, rel=0.1)
    assert list(found["runs"]) == ["fast", "balanced", "best", "paper"]
    assert all(run["memory_bytes"] > 0 < run["expected_seconds"] for run in found["runs"].values())
    text = inspection.inspection_text(found)
    for expected in ("120 rows × 150 columns", "White noise, sigma 1", "Strong: ", "MiB each"):
        assert expected in text


@pytest.mark.parametrize("sigma", [0, 0.6])
def test_a_clean_jpeg_is_not_said_to_stay_as_it_is(tmp_path, one_preset, one_choice, sigma):
    picture = Image.fromarray(noisy(120, 150, sigma))
    picture.save(tmp_path / "a.jpg", quality=60)
    picture.save(tmp_path / "a.png")
    crfdask("preview", tmp_path / "a.jpg", tmp_path / "a.html")
    for text in (crfdask("inspect", tmp_path / "a.jpg").stdout, Page(tmp_path / "a.html").rows()):
        assert "blocks and ringing" in " ".join(str(text).split())
        assert "change little" not in " ".join(str(text).split())
    assert "ringing" not in crfdask("inspect", tmp_path / "a.png").stdout


def test_a_scene_with_nan_for_nodata_gives_strict_json(tmp_path, one_preset):
    bands = np.stack([noisy(90, 90, 4), noisy(90, 90, 16, seed=1)]).astype(np.float32)
    bands[:, :20] = np.nan
    found = as_json(save_geotiff(tmp_path / "a.tif", bands, nodata=np.nan))
    assert found["nodata"] == "NaN"
    assert found["noise"]["band_sigmas"] == pytest.approx([4, 16], rel=0.2)
    assert "(EPSG:32618), pixels of 30 × 30" in inspection.inspection_text(found, 200)


def test_a_refused_file_is_described_with_the_reason(tmp_path):
    Image.fromarray(noisy(40, 50) > 128).save(tmp_path / "fax.tif")
    found = as_json(tmp_path / "fax.tif")
    assert (found["restorable"], found["width"]) == (False, 50)
    assert "1-bit" in crfdask("inspect", tmp_path / "fax.tif").stdout
    result = crfdask("inspect", tmp_path / "fax.tif", "--save-noise", tmp_path / "n.json", status=2)
    assert "1-bit" in result.stderr
    assert not (tmp_path / "n.json").exists()


def test_a_saved_model_is_read_back_and_replaces_nothing(tmp_path, one_preset):
    image, model = save_png(tmp_path / "a.png", noisy(80, 80)), tmp_path / "new" / "noise.json"
    found = as_json(image, "--save-noise", model)
    assert read_noise(model).sigma == found["noise"]["sigma"]
    model.write_text("mine")
    assert "--overwrite" in crfdask("inspect", image, "--save-noise", model, status=2).stderr
    assert model.read_text() == "mine"
    crfdask("inspect", image, "--save-noise", model, "--overwrite")
    assert read_noise(model).sigma == found["noise"]["sigma"]
    original = image.read_bytes()
    crfdask("inspect", image, "--save-noise", image, "--overwrite", status=2)
    assert image.read_bytes() == original


def test_series_and_axes_choose_the_image(tmp_path, one_preset):
    with tifffile.TiffWriter(tmp_path / "two.tif") as file:
        file.write(noisy(60, 60))
        file.write(noisy(40, 50))
    assert as_json(tmp_path / "two.tif", "--series", 1)["shape"] == [40, 50]
    np.save(tmp_path / "stack.npy", np.stack([noisy(40, 40, seed=seed) for seed in range(5)]))
    assert as_json(tmp_path / "stack.npy", "--axes", "ZYX")["planes"] == 5
    assert as_json(tmp_path / "stack.npy", "--axes", "CYX")["bands"] == 5


def test_metadata_cannot_drive_the_terminal(tmp_path, one_preset):
    np.save(tmp_path / "a\x1b[2J.npy", noisy(40, 40))
    found = as_json(tmp_path / "a\x1b[2J.npy") | {"band_names": ["\x1b]0;title\x07"]}
    text = inspection.inspection_text(found)
    assert "\x1b" not in text
    assert r"a\x1b[2J.npy" in text


def test_a_terapixel_image_is_only_sampled(terapixel, windows_read, one_preset):
    found = as_json(terapixel)
    assert found["runs"]["fast"]["tiles_total"] > 50_000
    assert found["noise"]["sigma"] == pytest.approx(10, rel=0.1)
    assert sum(windows_read) < 20e6


@pytest.mark.parametrize("content", [None, b"", b"II*\0\xff\xff\xff\x7f", b"plain text"])
def test_what_is_no_image_gets_one_message(tmp_path, content):
    if content is not None:
        (tmp_path / "a.tif").write_bytes(content)
    result = crfdask("inspect", tmp_path / "a.tif", status=2)
    assert "a.tif" in result.stderr
    assert result.stdout == ""


def test_damage_in_the_sample_is_pointed_out(tmp_path, one_preset):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noisy(128, 128), tile=(64, 64), compression="zlib")
    assert "notes" not in as_json(path)
    with tifffile.TiffFile(path) as file:
        start = file.pages.first.dataoffsets[1]
    with path.open("r+b") as file:
        file.seek(start)
        file.write(bytes(100))
    found = as_json(path)
    assert "is damaged" in found["notes"][0]
    assert found["noise"]["sigma"] == pytest.approx(10, rel=0.1)


@needs_data
def test_every_shared_file_is_described(monkeypatch):
    monkeypatch.setattr(inspection, "PRESETS", ())
    refused = set()
    for path in sorted((DATA / "formats").glob("*/*")):
        found = as_json(path)
        assert f"{found['height']:,} rows" in inspection.inspection_text(found)
        refused |= set() if found["restorable"] else {path.stem}
    assert refused == {"landcover_palette", "sentinel1_complex", "bilevel_600dpi", "bilevel_g4"}
