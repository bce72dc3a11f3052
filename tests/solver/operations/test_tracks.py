"""Cosmic-ray tracks and clusters of bad pixels, which the operation ``spots`` mends."""

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

import crfdask
from benchmarks import damage
from benchmarks.damage import raw_psnr
from benchmarks.tracks import spectrum_scores
from crfdask.solver.operations.spots import shapes
from tests.shared_data import DATA, needs_data

CLEAN = data.astronaut().mean(axis=2)[30:286, 100:356]
NOISY = damage.striped(CLEAN, "none", 0)


def mended(image, **options):
    return crfdask.restore(image, fix="spots", **options)


def sky(shape=(256, 256), seed=0):
    return np.random.default_rng(seed).normal(100, 4, shape)


def track(shape, start, end):
    """Return the charge of a particle, shared between the two pixels that it passes."""
    steps = np.abs(np.subtract(end, start)).max() + 1
    charge, light = np.random.default_rng(1).gamma(25, 60, steps), np.zeros(shape)
    for (y, x), amount in zip(np.linspace(start, end, steps), charge, strict=True):
        light[int(y) :, int(x) :][:2, :2] += amount * np.outer(
            [1 - y % 1, y % 1], [1 - x % 1, x % 1]
        )
    return light


def stars(width, count=150):
    random, fine = np.random.default_rng(2), np.zeros((1024, 1024))
    fine[*random.integers(0, 1024, (2, count))] = 500 + 3000 * random.pareto(1.2, count)
    light = ndimage.gaussian_filter(fine, 4 * width).reshape(256, 4, 256, 4).sum(axis=(1, 3))
    return random.poisson(20 + light).astype(float)


def bleeding():
    """Return a thermal frame whose stuck pixels mostly bleed, and its scene."""
    scene = ndimage.gaussian_filter(CLEAN, 2) / 2 + sky() - 80
    hot, random = np.zeros(scene.shape), np.random.default_rng(3)
    hot[12::29, 9::31] = 1
    glow = hot * random.uniform(40, 90, hot.shape) * (random.random(hot.shape) < 0.8)
    image = scene + ndimage.convolve(glow, [[0.3, 1, 0.3], [1, 0, 1], [0.3, 1, 0.3]])
    return np.where(hot, 254, image.clip(0, 254)).astype(np.uint8), scene


@pytest.mark.parametrize("count", [1, 12])
def test_tracks_go_and_the_rest_keeps_its_values(count):
    image = damage.tracked(CLEAN, 0, count)
    assert "cosmic-ray tracks" in str(crfdask.diagnose(image, fix="spots"))
    result = mended(image)
    assert raw_psnr(result, CLEAN) > raw_psnr(NOISY, CLEAN) - 0.4
    assert (result != image)[~ndimage.binary_dilation(image != NOISY, iterations=3)].mean() < 5e-4


def test_a_long_track_goes_from_among_stars_which_stay():
    sound = stars(1.0, 60)
    light = track(sound.shape, (3, 20), (250, 201))
    result = mended(sound + light)
    assert abs((result - sound)[light > 0].sum()) < 0.05 * light.sum()
    assert (result == sound)[~ndimage.binary_dilation(light > 0, iterations=6)].all()


def test_a_line_that_a_track_crosses_stays_straight():
    sound = sky() + 150 * (np.arange(256) % 40 < 5)
    assert np.abs(mended(sound + track(sound.shape, (50, 65), (110, 101))) - sound).max() < 30


def test_one_track_is_found_beyond_the_sample(monkeypatch):
    image = sky((1300, 1300)).astype(np.float32)
    image[5:45, 600:640] += track((40, 40), (2, 3), (30, 20))
    assert crfdask.diagnose(image, fix="spots").found == ("spots",)
    monkeypatch.setattr(shapes, "_MOST_SEARCHED", 0)
    assert crfdask.diagnose(image, fix="spots").found == ()
    assert mended(image, insist="spots").max() < 130


def test_a_track_goes_from_one_plane_but_a_line_in_all_planes_stays():
    stack, light = sky((4, 128, 128)), track((128, 128), (10, 10), (110, 70)) / 5
    hit = stack + light * (np.arange(4) == 2)[:, None, None]
    assert np.abs(mended(hit) - stack).max() < 25
    lit = stack + light * np.random.default_rng(4).uniform(0.7, 1.3, stack.shape)
    assert "recurs in another plane" in str(crfdask.diagnose(lit, fix="spots"))


def test_hot_and_dead_clusters_go():
    sound = ndimage.gaussian_filter(CLEAN, 2) / 2 + 80
    image, bad = damage.clustered(sound, 0)
    result = mended(image)
    assert (np.abs(result - sound) < 25)[bad].mean() > 0.9
    assert (result != image)[~ndimage.binary_dilation(bad, iterations=3)].mean() < 5e-4


def test_stuck_pixels_go_with_the_neighbours_that_they_light():
    image, scene = bleeding()
    assert np.sum(np.abs(mended(image) - scene) > 25) < 0.05 * np.sum(np.abs(image - scene) > 25)


@pytest.mark.parametrize(
    "image",
    [
        damage.tracked(CLEAN, 1) + damage.spotted(0 * CLEAN, 1)[0],
        NOISY + track(NOISY.shape, (3, 20), (250, 201)),
        damage.clustered(CLEAN, 1)[0],
        bleeding()[0],
    ],
    ids=["tracks and spots", "long track", "clusters", "bleeding"],
)
def test_tiles_give_the_same_bits(image):
    whole = mended(image)
    assert (whole != image).sum() > 50
    assert (mended(image, tile=72) == whole).all()


def overlay(draw, zoom=1):
    page = Image.new("L", (256 * zoom, 256 * zoom))
    draw(ImageDraw.Draw(page))
    cover = np.asarray(page.reduce(zoom)) / 255
    return (sky() - 70) * (1 - cover) + 255 * cover


def lettering(size):
    font, words = ImageFont.load_default(size), "Plane 1/5, t = 14 min.\n10 um: i; l.\n" * 3
    return overlay(lambda pen: pen.multiline_text((5, 5), words, 255, font=font))


def filament():
    light = ndimage.gaussian_filter(track((256, 256), (3, 20), (250, 201)), 0.7)
    return np.random.default_rng(5).poisson(20 + light).astype(float)


SOUND = {
    "drawn line": lambda: overlay(lambda pen: pen.line((9, 20, 200, 130), 255)),
    "smooth drawn line": lambda: overlay(lambda pen: pen.line((40, 90, 900, 500), 255, 3), 4),
    "small print": lambda: lettering(10),
    "large print": lambda: lettering(20),
    "filament": filament,
    "sharp stars": lambda: stars(0.5),
    "clipped stars": lambda: stars(0.6).clip(0, 255),
    "photons": lambda: damage.lookalike("sparse", 0)[0],
}


@pytest.mark.parametrize("name", SOUND)
def test_lines_and_points_of_the_picture_stay(name):
    assert crfdask.diagnose(SOUND[name](), fix="spots").found == ()


@needs_data
def test_real_tracks_go_and_real_stars_stay():
    image, field = (tifffile.imread(DATA / f"damaged/{n}.tif") for n in ("tracks", "stars_k"))
    assert spectrum_scores(image, mended(image)) == pytest.approx((1, 1), abs=0.05)
    assert crfdask.diagnose(field, fix="spots").found == ()


@needs_data
def test_real_clusters_go():
    image = np.asarray(Image.open(DATA / "damaged/thermal_clusters.png").convert("L"))
    before, after = (np.sum(x > ndimage.median_filter(x, 5) + 60.0) for x in (image, mended(image)))
    assert after < 0.03 * before
