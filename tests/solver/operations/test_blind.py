"""Finding a blur that is not known."""

import json
import re

import dask.array as da
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, signal
from skimage import data

import crfdask
from benchmarks import blurs
from crfdask.solver.operations.deblur.blind.texture import textured_share
from crfdask.solver.operations.deblur.psf import checked_psf
from tests.shared_data import DATA, needs_data
from tests.solver.pictures import colour, grey, noisy, psnr

CLEAN = grey(192, 192)


def hook():
    """A curved shake that lingers at one end."""
    turn, kernel = np.linspace(0, 1, 200) ** 1.5 * 4, np.zeros((17, 17))
    places = np.round([8 + 5 * np.sin(turn), 8 + 4 * np.cos(turn) - turn / 2]).astype(int)
    np.add.at(kernel, tuple(places), 1)
    return ndimage.gaussian_filter(kernel, 0.5) / 200


def blurred(kernel, clean=CLEAN, sigma=1.5):
    kernel = np.array(checked_psf(kernel))
    kernel = (kernel / kernel.sum()).reshape(kernel.shape + (1,) * (clean.ndim - 2))
    return noisy(ndimage.convolve(clean, kernel), sigma)


def numbers(psf):
    return [float(number) for number in re.findall(r"[\d.]+", str(psf))]


@pytest.mark.parametrize(
    ("kernel", "word", "expected", "within"),
    [
        ("disk:3.5", "defocus", [3.5], [0.15]),
        ("motion:11,115", "a trail", [11, 115], [0.4, 2]),
        ("motion:37,20", "a trail", [37, 20], [1, 1]),
        (blurs.kernel("soft"), "softness", [1.8, 1.1, 30], [0.2, 0.2, 10]),
    ],
)
def test_the_simplest_blur_is_named_and_measured(kernel, word, expected, within):
    psf = crfdask.estimate_psf(blurred(kernel))
    assert psf.found and str(psf).startswith(word)
    assert (np.abs(np.subtract(numbers(psf), expected)) <= within).all(), psf


def test_a_shake_is_found_the_right_way_round_and_undone():
    image = blurred(hook())
    psf = crfdask.estimate_psf(image)
    weights = np.asarray(psf)
    assert str(psf).startswith("shake") and weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    alike, turned = (signal.correlate(one, hook()).max() for one in (weights, weights[::-1, ::-1]))
    assert alike > 0.85 * np.linalg.norm(weights) * np.linalg.norm(hook()) > turned
    result = crfdask.deblur(image, preset="fast")
    assert blurs.aligned_psnr(result, CLEAN) > blurs.aligned_psnr(image, CLEAN) + 6
    np.testing.assert_array_equal(result, crfdask.deblur(image, psf, preset="fast"))


@pytest.mark.parametrize("clean", [CLEAN, data.brick()[:192, :192], data.text(), data.coins()])
@pytest.mark.parametrize("sigma", [1, 10])
def test_a_sharp_picture_is_left_as_it_is(clean, sigma):
    image = noisy(clean, sigma)
    np.testing.assert_array_equal(crfdask.deblur(image), image)


def test_cloth_is_texture_and_neither_edges_nor_noise_are():
    rows, columns = np.indices(CLEAN.shape)
    cloth = 35 * np.sin(1.3 * columns + 0.7 * rows) * (rows >= 128)
    assert textured_share(noisy(CLEAN, 10)) < 0.02
    assert 0.15 < textured_share(noisy(CLEAN + cloth, 10)) < 1 / 3  # Edges outweigh some of it.


@needs_data
def test_cloth_is_not_taken_for_shake():
    clean = np.array(Image.open(DATA / "classic/barbara.png"), float)[256:, 256:]
    assert not crfdask.estimate_psf(noisy(clean, 10)).found


def test_a_failed_estimate_is_said_and_can_be_overruled(caplog):
    image = blurred(ndimage.zoom(hook(), 4, order=1))[32:160, 32:160]  # Too wide for its picture.
    assert str(crfdask.estimate_psf(image)).startswith("unsure")
    np.testing.assert_array_equal(crfdask.deblur(image), image)
    assert "blur: unsure, so left alone" in caplog.text and "--insist blur" in caplog.text
    assert (crfdask.restore(image, fix="blur", insist="blur", preset="fast") != image).any()


@pytest.mark.parametrize(
    "image", [np.zeros((100, 100), "u1"), CLEAN[:20], CLEAN[:1, :1], np.full((80, 80), np.nan)]
)
def test_too_little_to_go_on_is_said(image):
    psf = crfdask.estimate_psf(image)
    assert not psf.found and "needs detail" in str(psf) and np.asarray(psf).tolist() == [[1]]


def test_units_colour_and_gaps_do_not_matter():
    image = blurred("disk:3", colour(192, 192)) * 1e-4 + 5
    image[70:90, 20:60] = image[:, :9] = np.nan
    assert numbers(crfdask.estimate_psf(image, channel_axis=2)) == [pytest.approx(3, abs=0.15)]


def test_a_wide_blur_in_a_huge_image_is_found_on_a_bounded_sample():
    wide = np.array(checked_psf("disk:20"))
    piece = signal.fftconvolve(
        ndimage.zoom(data.camera().astype(float), 2), wide / wide.sum(), "same"
    )
    piece, reads = noisy(piece, 1), []

    def read(block):
        reads.append(1)
        return piece

    image = da.empty((40960, 40960), chunks=1024).map_blocks(read, meta=piece[:0])
    psf = crfdask.estimate_psf(image)
    assert str(psf).startswith("defocus") and numbers(psf) == [pytest.approx(20, abs=0.7)]
    assert len(reads) <= 20


def test_restore_mends_blur_only_on_request_and_removes_the_noise_once():
    image = blurred("disk:3")
    assert crfdask.diagnose(image).found == ("noise",)
    found = crfdask.diagnose(image, fix=["blur", "noise"])
    assert found.found == ("blur",) and "blur: defocus of radius 3.0" in str(found)
    assert str(crfdask.Diagnosis.from_dict(json.loads(json.dumps(found.to_dict())))) == str(found)
    result = crfdask.restore(image, fix=["blur", "noise"], preset="fast")
    assert psnr(result, CLEAN) > psnr(image, CLEAN) + 4
    sharp = crfdask.diagnose(noisy(CLEAN, 5), fix=["blur", "noise"])
    assert sharp.found == ("noise",) and "blur: none found" in str(sharp)


def test_hot_pixels_in_a_large_image_do_not_hide_its_blur():
    image = blurred("disk:3", np.tile(grey(256, 256), (2, 9)))
    image[np.random.default_rng(1).random(image.shape) < 0.005] = 400
    assert "blur: defocus of radius 3" in str(crfdask.diagnose(image, fix="spots,blur"))


def test_of_channels_kept_apart_a_sharp_one_stays():
    image = np.stack([noisy(CLEAN.T, 1.5, 1), blurred("disk:3")])
    result = crfdask.deblur(image, channel_axis=0, independent_channels=True, preset="fast")
    np.testing.assert_array_equal(result[0], image[0])
    assert psnr(result[1], CLEAN) > psnr(image[1], CLEAN) + 4


@needs_data
def test_a_really_shaken_photograph():
    image, sharp = (np.array(Image.open(DATA / f"blur/shake_2_{n}.png")) for n in (7, "sharp"))
    assert blurs.aligned_psnr(crfdask.deblur(image), sharp.astype(float)) > 31
