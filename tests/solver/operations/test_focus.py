"""Focus that varies across the field."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data

import crfdask
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.operations.deblur import Deblur
from crfdask.solver.operations.deblur.focus.follower import follow_focus
from crfdask.stored import from_json, to_json
from tests.reports.helpers import crfdask as run
from tests.reports.helpers import save_png
from tests.solver.pictures import noisy, psnr, rms

SCENE = data.stereo_motorcycle()[0][120:376, 220:540].mean(axis=-1)
DOWN, ACROSS = np.meshgrid(np.linspace(0, 1, 256), np.linspace(0, 1, 320), indexing="ij")
TILT = 2.6 * (1 - (DOWN + ACROSS) / 2)
BOWL = 0.3 + 5 * ((DOWN - 0.5) ** 2 + (ACROSS - 0.5) ** 2)


def unevenly(widths, scene=SCENE):
    steps = np.arange(0, 3.1, 0.25)
    shares = (np.maximum(1 - abs(widths - step) / 0.25, 0) for step in steps)
    parts = (ndimage.gaussian_filter(scene, s) * w for s, w in zip(steps, shares, strict=True))
    return noisy(sum(parts), 2)


def follower(image, shape=None, read=None):
    tile = Tile(image[None])
    read = read or (lambda places: [tile.crop(place.rows, place.columns) for place in places])
    whole = WholeImage((1, *(shape or image.shape)), read)
    found = follow_focus(Deblur(), ImageKind(1, "float64"), [tile], whole)
    return found and found.restorer


def mapped(restorer):
    return restorer.focus.at(*map(np.arange, SCENE.shape))


@pytest.mark.parametrize("widths", [TILT, BOWL], ids=["tilt", "bowl"])
def test_the_map_is_found_and_stored(widths):
    restorer = follower(unevenly(widths))
    measured = np.s_[24:-24, 24:-24]  # Beyond the windows' centres the map is only continued.
    assert rms(mapped(restorer)[measured], widths[measured]) < 0.2
    assert (mapped(restorer) - widths).max() < 0.4
    assert from_json(to_json(restorer)) == restorer


def test_glass_and_gaps_do_not_mislead():
    scene = np.where(ACROSS > 0.65, ndimage.gaussian_filter(SCENE, 40), SCENE)
    image = unevenly(2.4 * DOWN, scene)
    image[100:140, :60] = np.nan
    assert rms(mapped(follower(image)), 2.4 * DOWN) < 0.3


@pytest.mark.parametrize(
    "image",
    [
        noisy(SCENE, 2),
        noisy(ndimage.gaussian_filter(SCENE, 2), 2),
        noisy(np.where(BOWL < 0.9, SCENE, ndimage.gaussian_filter(SCENE[::-1], 3)), 2),
        noisy(np.where(ACROSS < 0.5, SCENE, ndimage.gaussian_filter(SCENE[::-1], 2.5)), 2),
        noisy(0 * SCENE, 2),
        0 * SCENE,
    ],
    ids=["sharp", "evenly soft", "portrait", "near and far", "noise", "black"],
)
def test_other_pictures_have_no_map(image):
    assert follower(image) is None


def test_a_huge_image_is_read_in_bounded_windows():
    side, area = 10**5, []

    def read(places):
        area.extend(
            (p.rows.stop - p.rows.start) * (p.columns.stop - p.columns.start) for p in places
        )
        widths = (2.5 * place.rows.start / side for place in places)
        return [Tile(noisy(ndimage.gaussian_filter(SCENE[:64, :64], w), 2)[None]) for w in widths]

    focus = follower(unevenly(TILT), (side, side), read).focus
    assert sum(area) < 1.1e6
    np.testing.assert_allclose(focus.at(np.r_[0.4, 0.8] * side, np.r_[0]), [[1], [2]], atol=0.25)


def test_auto_follows_it_alike_in_any_tile():
    scene = np.hstack([SCENE, SCENE[:, ::-1]])[:160]
    image = unevenly(np.linspace(0, 2.2, 640), scene)
    whole, tiled = (crfdask.deblur(image, "auto", preset="fast", tile=t) for t in (None, 160))
    assert psnr(whole, scene) > psnr(image, scene) + 2
    assert rms(whole[:, :60], scene[:, :60]) < 1.1 * rms(image[:, :60], scene[:, :60])
    assert 0 < rms(whole, tiled) < 0.05


def test_a_jpeg_does_not_ring_though_it_shows_little_noise(tmp_path):
    Image.fromarray(unevenly(2.4 * DOWN).clip(0, 255).astype("uint8")).save(tmp_path / "in.jpg")
    image = np.array(Image.open(tmp_path / "in.jpg"))
    assert follower(image.astype(float))
    assert psnr(crfdask.deblur(image, "auto", preset="fast"), SCENE) > psnr(image, SCENE) + 0.5


def test_the_report_draws_the_map_and_no_one_psf(tmp_path):
    source = save_png(tmp_path / "in.png", unevenly(TILT).clip(0, 255).round().astype("uint8"))
    page = tmp_path / "report.html"
    run(
        "deblur",
        source,
        tmp_path / "out.png",
        "--psf",
        "auto",
        "--preset",
        "fast",
        "--report",
        page,
    )
    assert 'alt="Focus map"' in page.read_text("utf-8")
    assert "2 to 2.5" in page.read_text("utf-8")
    assert 'alt="The blur"' not in page.read_text("utf-8")
    assert "focus changes" in run("inspect", source, "--save-psf", tmp_path / "psf.npy").output
    assert not (tmp_path / "psf.npy").exists()
