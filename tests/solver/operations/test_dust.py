import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data

import crfdask
from benchmarks import damage
from benchmarks.damage import raw_psnr
from tests.shared_data import DATA, needs_data

SLIDE = data.coffee()[:300, 100:500].astype(float)
GRAINY = ndimage.gaussian_filter(data.camera()[:400, 100:] * 0.7, 1.2)
GRAINY += np.random.default_rng(0).normal(0, 4, GRAINY.shape)


@pytest.mark.parametrize("shade", ["bright", "dark"])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_the_shade_and_the_direction_are_found(shade, turn):
    cover = damage.dusty(GRAINY.shape, 1)
    flip = (lambda x: x) if shade == "bright" else (lambda x: 255 - x)
    image, clean = (turn(flip(x)) for x in (GRAINY + cover * (255 - GRAINY), GRAINY))
    said = str(crfdask.diagnose(image, fix="dust"))
    assert f"{shade} specks and {'vertical' if turn is np.asarray else 'horizontal'}" in said
    result = crfdask.restore(image, fix="dust", preset="fast")
    assert raw_psnr(result, clean) > raw_psnr(image, clean) + 4
    assert (result != image)[turn(ndimage.maximum_filter(cover, 5) < 0.01)].mean() < 0.003


def test_dust_in_the_picture_is_left_unless_asked_for():
    image = GRAINY + damage.dusty(GRAINY.shape, 1) * (255 - GRAINY)
    assert "dust" not in crfdask.diagnose(image).found
    less, more = (
        np.sum(crfdask.restore(image, fix="dust", sensitivity=s, preset="fast") != image)
        for s in (0.4, 2.5)
    )
    assert 0 < less < 0.8 * more


def test_infrared_shows_dust_despite_its_ghost_and_its_shift():
    image, infrared = damage.scanned(SLIDE, 1, 0)
    assert "2 rows and -1 columns" in str(
        crfdask.diagnose(image, channel_axis=2, infrared=infrared)
    )
    options = {"channel_axis": 2, "fix": "dust", "preset": "fast"}
    result = crfdask.restore(image, infrared=infrared, **options)
    assert raw_psnr(result, SLIDE) > raw_psnr(image, SLIDE) + 7
    tiled = crfdask.restore(image, infrared=infrared, tile=200, **options)
    assert raw_psnr(tiled, result) > 65
    image, infrared = damage.scanned(SLIDE, 0, 0)
    assert (crfdask.restore(image, infrared=infrared, **options) == image).all()


def test_a_filled_place_has_the_grain_of_its_surroundings():
    image = np.random.default_rng(0).normal(100, 8, (200, 200))
    infrared = np.random.default_rng(1).normal(200, 1, image.shape)
    hidden = ndimage.binary_dilation(np.indices(image.shape).prod(0) % 2039 == 900, iterations=4)
    image[hidden], infrared[hidden] = 0, 40
    result = crfdask.restore(image, fix="dust", infrared=infrared)
    assert result[hidden].mean() == pytest.approx(100, abs=2)
    assert 6 < result[hidden].std() < 10
    assert (result == image)[~ndimage.binary_dilation(hidden, iterations=3)].all()


def film(depth, hair_shift=0):
    """Return grainy film with specks and a hair, its infrared, and the film without them."""
    random, cover = np.random.default_rng(2), np.zeros((200, 200))
    clean = 170 + ndimage.gaussian_filter(random.normal(0, 20, cover.shape), 0.7)
    cover[20:180:40, 20:100:30] = 12
    cover[30:170, 140:144] = 1
    cover = ndimage.gaussian_filter(cover, 1).clip(0, 0.9)
    seen = np.where(np.arange(200) > 120, np.roll(cover, hair_shift, axis=1), cover)
    return clean * (1 - seen), random.normal(200 * (1 - depth * cover), 0.6), clean


@pytest.mark.parametrize("depth", [0.8, 0.05, 0.025])
def test_weak_infrared_shows_the_same_dust(depth):
    image, infrared, clean = film(depth)
    result = crfdask.restore(image, fix="dust", infrared=infrared, preset="fast")
    assert np.sum(clean - result > 60) == 0
    assert (result == image)[~ndimage.binary_dilation(clean - image > 10, iterations=4)].all()


def test_a_hair_that_lies_beside_its_infrared_leaves_no_shadow():
    image, infrared, clean = film(0.8, hair_shift=3)
    infrared[:, :120] = infrared[:, 160:].mean()
    infrared[20:180:40, 20:100:30] = 40  # Sharp, so that they settle the shift.
    image[20:180:40, 20:100:30] = 0
    result = crfdask.restore(image, fix="dust", infrared=infrared, preset="fast")
    assert np.abs((result - clean)[40:160, 130:155].mean(axis=0)).max() < 5


def test_pepper_that_the_picture_does_not_show_is_noise():
    image, infrared, clean = film(0.8)
    random = np.random.default_rng(3)
    infrared -= (random.random(image.shape) < 0.02) * random.uniform(5, 25, image.shape)
    result = crfdask.restore(image, fix="dust", infrared=infrared, preset="fast")
    assert np.sum(clean - result > 60) == 0
    assert (result != image)[clean - image < 0.1].mean() < 0.005


@needs_data
@pytest.mark.parametrize("name", ["film_rgbi", "film_weak_infrared"])
def test_real_infrared_leaves_neither_specks_nor_a_shadow(name):
    scan = tifffile.imread(DATA / f"damaged/{name}.tif")
    result = crfdask.restore(scan[..., :3], fix="dust", channel_axis=-1, infrared=scan[..., 3])
    light = ndimage.gaussian_filter(result.mean(axis=2), 1.5)
    for sky in light[:140], light[205:]:
        assert sky.min() > 0.92 * np.median(sky)
    assert (result != scan[..., :3]).any(axis=2).mean() < 0.02


@needs_data
@pytest.mark.parametrize(("name", "least"), [("boxes", 38.7), ("grainy", 40.8)])
def test_real_film(name, least):
    image, clean = (
        np.asarray(Image.open(DATA / f"film/{name}_{kind}.jpg"))
        for kind in ("damaged", "retouched")
    )
    assert raw_psnr(crfdask.restore(image, fix=["dust"], channel_axis=-1), clean) >= least
