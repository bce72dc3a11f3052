"""The figures that the docs promise, on the field's standard pictures."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import crfdask
from crfdask.solver.crf import tables
from tests.shared_data import DATA, needs_data
from tests.solver.pictures import noisy, psnr, scattered

pytestmark = needs_data
SIX = ["peppers", "house", "cameraman", "barbara", "lena", "man"]
FOUR = ["barbara", "lena", "house", "boat"]


def read(path):
    return np.asarray(Image.open(DATA / path), float)


def classic(names):
    return [read(f"classic/{name}.png") for name in names]


def denoising_score(sigma, **options):
    return np.mean(
        [psnr(crfdask.denoise(noisy(p, sigma), sigma, **options), p) for p in classic(SIX)]
    )


@pytest.mark.parametrize(
    ("preset", "targets"),
    [("fast", (35.00, 31.80, 29.90, 27.35)), ("balanced", (35.18, 32.00, 30.17, 27.78))],
)
def test_denoising(preset, targets):
    for sigma, target in zip((10, 20, 30, 50), targets, strict=True):
        gaussian, gsm = (
            denoising_score(sigma, preset=preset, prior=p) for p in ("gaussian", "gsm")
        )
        assert min(gsm, gaussian) >= target, sigma
        stages = tables.load(f"denoise-{preset}-gsm")
        assert gsm > denoising_score(sigma, preset=stages, prior="gaussian"), sigma


@pytest.mark.parametrize(("prior", "published"), [("gaussian", 30.05), ("gsm", 30.10)])
def test_the_papers_denoising(prior, published):
    assert denoising_score(30, preset="paper", prior=prior) >= published - 0.10


@pytest.mark.parametrize(
    ("name", "target"), [("03", 35), ("05", 29.8), ("19", 32.15), ("23", 34.1)]
)
def test_colour(name, target):
    clean = read(f"colour/kodim{name}.png")
    assert psnr(crfdask.denoise(noisy(clean, 25), 25, channel_axis=-1), clean) >= target


@pytest.mark.parametrize(("preset", "target"), [("fast", 32.29), ("balanced", 34.37)])
def test_inpainting_with_30_percent_kept(preset, target):
    filled = [
        (crfdask.inpaint(p, scattered(p.shape, 0.3), preset=preset), p) for p in classic(FOUR)
    ]
    assert np.mean([psnr(*pair) for pair in filled]) >= target


@pytest.mark.parametrize(("name", "target"), [("barbara", 31.0), ("boat", 29.2), ("house", 28.7)])
def test_landsat_stripes(name, target):
    (clean,) = classic([name])
    scene = read("formats/geo/landsat7_slc_off_b4.tif")[100:, 100:]
    missing = scene[: len(clean), : len(clean)] == 0
    assert psnr(crfdask.inpaint(clean * ~missing, missing), clean) >= target


@pytest.mark.parametrize(
    ("name", "targets"), [("cameraman", (10.2, 4.25)), ("house", (13.3, 6.05))]
)
def test_deblurring(name, targets):
    (clean,) = classic([name])
    bell = np.exp(-0.5 * (np.arange(-12, 13) / 1.6) ** 2)
    for psf, sigma, target in zip(
        (np.ones((9, 9)), np.outer(bell, bell)), (None, 2), targets, strict=True
    ):
        blurred = ndimage.convolve(clean, psf / psf.sum(), mode="wrap")
        sigma = sigma or blurred.std() / 100
        image = noisy(blurred, sigma)
        restored = crfdask.deblur(np.pad(image, 64, "wrap"), psf, sigma)[64:-64, 64:-64]
        assert psnr(restored, clean) - psnr(image, clean) >= target


def test_camera_shake():
    (clean,), psf = classic(["cameraman"]), np.load(DATA / "kernels/levin09_1.npy")
    image = noisy(ndimage.convolve(clean, psf / psf.sum(), mode="wrap"), 2.55)
    restored = crfdask.deblur(np.pad(image, 32, "wrap"), psf, 2.55)[32:-32, 32:-32]
    assert psnr(restored, clean) - psnr(image, clean) >= 10.0
