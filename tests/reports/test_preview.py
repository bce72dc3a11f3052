import json
import os
import shlex
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import crfdask as library
from crfdask.reports import wording
from crfdask.reports.preview import Choice, command_line
from tests.reports.helpers import HOSTILE, Page, crfdask, noisy, save_geotiff, save_png


def preview(image, *options):
    page = image.with_name("page.html")
    crfdask("preview", image, page, "--overwrite", *options)
    return Page(page)


def test_each_crop_is_what_its_command_gives_on_the_whole_image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pixels = noisy(200, 420)
    page = preview(save_png(tmp_path / "my scan.png", pixels))
    spans = page.crop_spans()
    assert len(spans) > 1
    assert len(page.texts("code")) == 9
    (line,) = [line for line in page.texts("code") if line.endswith("fast --strength 1.4")]
    crfdask(*shlex.split(line)[1:])
    wholes = {
        "preset=fast strength=1.4": library.open_image("my scan-denoised.zarr").data.compute(),
        "preset=balanced strength=1": library.denoise(pixels),
    }
    for when, whole in wholes.items():
        for span, shown in zip(spans, page.pictures("After", when), strict=True):
            np.testing.assert_array_equal(shown, whole[span])
    for span, shown in zip(spans, page.pictures("Before"), strict=True):
        np.testing.assert_array_equal(shown, pixels[span])
    residual = page.pictures("Before minus after", "preset=balanced strength=1")[0]
    removed = pixels[spans[0]] - wholes["preset=balanced strength=1"][spans[0]].astype(float)
    assert np.corrcoef(residual.ravel(), removed.ravel())[0, 1] > 0.99


def test_a_given_sigma_or_model_is_used_and_repeated_in_the_command(tmp_path, one_choice):
    pixels = np.dstack([noisy(48, 64, seed=seed) for seed in range(3)])
    image = save_png(tmp_path / "a.png", pixels)
    page = preview(image, "--sigma", "9,10,11.5")
    assert page.texts("code")[0].endswith("--sigma 9,10,11.5")
    expected = library.denoise(pixels, [9, 10, 11.5], channel_axis=-1)
    np.testing.assert_array_equal(page.pictures("After")[0], expected)
    model = tmp_path / "noise.json"
    model.write_text(json.dumps(library.NoiseModel((9, 10, 11.5)).to_dict()))
    page = preview(image, "--noise", model)
    assert page.texts("code")[0].endswith(f"--noise {model}")
    np.testing.assert_array_equal(page.pictures("After")[0], expected)


@pytest.mark.parametrize(
    ("dtype", "scale", "offset", "nodata"),
    [("uint16", 4, 400, 0), ("int16", 1, -50, -9999), ("float32", 0.01, 2300, -3.4e38)],
)
def test_any_range_is_stretched_and_nodata_is_transparent(
    tmp_path, one_choice, dtype, scale, offset, nodata
):
    values = (noisy(64, 64) * float(scale) + offset).astype(dtype)
    values[:, :20] = nodata
    page = preview(save_geotiff(tmp_path / "a.tif", values[None], nodata=nodata))
    for picture in page.pictures("Before") + page.pictures("After"):
        grey, alpha = np.moveaxis(picture, -1, 0)
        np.testing.assert_array_equal(alpha == 0, values == values[0, 0])
        assert np.ptp(np.percentile(grey[:, 20:], [10, 90])) > 120


def test_bands_are_chosen_by_name_and_stretched_one_by_one(tmp_path, one_choice):
    bands = np.stack([noisy(48, 48, 40, seed) * np.uint16(3**seed) for seed in range(5)])
    names = ["coastal", "Blue", "Green", "Red", "nir"]
    (shown,) = preview(save_geotiff(tmp_path / "a.tif", bands, names)).pictures("Before")
    for color, band in enumerate((3, 2, 1)):
        assert np.corrcoef(shown[..., color].ravel(), bands[band].ravel())[0, 1] > 0.98
        assert np.ptp(shown[..., color]) == 255


@pytest.mark.filterwarnings("error::RuntimeWarning:crfdask.pages")
@pytest.mark.parametrize(
    "pixels",
    [
        np.ones((1, 1), np.uint8),
        noisy(2, 300),
        np.zeros((30, 30), np.uint16),
        np.full((30, 30), np.nan),
        np.full((30, 30), -7.5, np.float16),
        noisy(40, 40) * 1e-30,
        noisy(40, 40) * 1e30,
        noisy(40, 40).astype(np.int64) << 40,
    ],
    ids=["pixel", "thin", "zeros", "nan", "flat", "tiny", "vast", "int64"],
)
def test_odd_images_get_a_page(tmp_path, one_choice, pixels):
    np.save(tmp_path / "a.npy", pixels)
    page = preview(tmp_path / "a.npy")
    assert page.pictures("After")[0].shape[:2] == tuple(min(n, 192) for n in pixels.shape)
    assert not any("nan" in line["points"] for line in page.all(tag="polyline"))


def test_crops_find_the_picture_in_an_empty_terapixel_image(terapixel, one_choice, windows_read):
    page = preview(terapixel)
    assert page.pictures("Before")[0].std() > 20
    assert sum(windows_read) < 20e6


def test_crops_show_both_detail_and_calm_and_avoid_nodata(tmp_path, one_choice):
    pixels = np.random.default_rng(0).normal(128, 5, (192, 768)).astype(np.float32)
    pixels[:, :192], pixels[:, -192:] = np.nan, noisy(192, 192, 5)
    np.save(tmp_path / "a.npy", pixels)
    detail, calm, *_ = (columns for _, columns in preview(tmp_path / "a.npy").crop_spans())
    assert detail.start == 576
    assert 96 <= calm.start < calm.stop <= 576


def test_nothing_is_replaced_without_overwrite(tmp_path, one_choice):
    image, page = save_png(tmp_path / "a.png", noisy(40, 40)), tmp_path / "page.html"
    page.write_text("mine")
    assert "--overwrite" in crfdask("preview", image, page, status=2).stderr
    assert page.read_text() == "mine"
    crfdask("preview", image, page, "--overwrite")
    assert Page(page).texts("h1") == ["a.png"]
    assert set(tmp_path.iterdir()) == {image, page}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a.png", "b.png"], ".html"),
        (["disguised.html", "disguised.html"], "another name"),
        (["a.png", "folder.html"], "is a folder"),
        (["a.png", "a.png/page.html"], "another name"),
        (["a.png", "b.png/page.html"], "not a folder"),
        (["absent.png", "page.html"], "absent.png"),
        (["fax.tif", "page.html"], "1-bit"),
        (["a.png", "page.html", "--sigma", "1,2"], "2 bands"),
        (["a.png", "page.html", "--sigma", "-1"], "sigma"),
        (["a.png", "page.html", "--noise", "b.png"], "b.png"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    for name in ("a.png", "b.png", "disguised.html"):
        save_png(tmp_path / name, noisy(30, 30))
    Image.fromarray(noisy(30, 30) > 128).save("fax.tif")
    (tmp_path / "folder.html").mkdir()

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    before = contents()
    assert message in crfdask("preview", *arguments, "--overwrite", status=2).stderr
    assert contents() == before


@pytest.mark.skipif(shutil.which("bash") is None, reason="needs bash")
@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.text(st.characters(exclude_characters="\0", codec="utf-8")), min_size=1))
def test_a_shell_reads_the_command_back_exactly(arguments):
    arguments = [*arguments, HOSTILE.replace("touch", "echo"), "latin-\udce9\n1"]
    line = wording.shell_line(["printf", r"%s\0", *arguments])
    assert line.isprintable()
    printed = subprocess.run(["bash", "-c", line], capture_output=True, check=True).stdout
    assert printed.split(b"\0")[:-1] == [os.fsencode(argument) for argument in arguments]


def test_the_command_holds_no_credentials_and_no_name_like_an_option():
    choice = Choice("fast", 1.0)
    assert command_line("https://me:secret@example.org/a.ome.tif?token=secret", choice) == (
        "crfdask denoise https://example.org/a.ome.tif a-denoised.zarr --preset fast"
    )
    assert command_line("-a.tif", choice).startswith("crfdask denoise ./-a.tif ./-a-denoised.zarr")
