"""Deblurring with a PSF that is not exact, and of saturated highlights."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import crfdask
from benchmarks.blurs import aligned_psnr
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.operations.deblur import Deblur
from crfdask.solver.operations.deblur.deblurrer import Deblurrer
from crfdask.solver.operations.deblur.deconvolver import Deconvolver
from crfdask.solver.operations.deblur.psf import checked_psf
from crfdask.stored import from_json, to_json
from tests.shared_data import DATA, needs_data
from tests.solver.pictures import grey, noisy, psnr, rms

CLEAN = grey(192, 192)


def blurred(scene, name, sigma=0.7):
    psf = np.array(checked_psf(name))
    return noisy(ndimage.convolve(scene, psf / psf.sum()), sigma)


def prepared(image, psf, **options):
    kind, sample = ImageKind(1, str(image.dtype)), [Tile(image[None])]
    return Deblur(psf=psf, **options).examine(kind, sample, None).restorer


@pytest.mark.parametrize(
    ("true", "given"), [("disk:4", "disk:4.6"), ("motion:13,30", "motion:14,36")]
)
def test_the_error_of_a_psf_counts_as_noise(true, given):
    image = blurred(CLEAN, true)
    allowed, trusted = (crfdask.deblur(image, given, s, preset="fast") for s in (None, 0.7))
    assert psnr(allowed, CLEAN) > psnr(trusted, CLEAN) + 1
    assert "misfit" in prepared(image, given).describe()[-1]
    assert prepared(image, given, sigma=0.7).sigma == pytest.approx(0.7, rel=0.15)


@pytest.mark.parametrize("psf", ["disk:4", "motion:13,30", "gaussian:1.6"])
def test_an_exact_psf_has_no_misfit_even_beside_gaps_and_highlights(psf):
    scene = 0.8 * CLEAN
    scene[150:154, 30:34] = 4000
    image = blurred(scene, psf).clip(0, 255)
    image[20:50, 140:170] = np.nan
    assert prepared(image, psf).misfit == 0


def test_the_misfit_is_stored_and_older_runs_have_none():
    restorer = prepared(blurred(CLEAN, "disk:4").round().astype("uint8"), "disk:4.6")
    keys = to_json(restorer)
    assert from_json(keys) == restorer
    del keys["misfit"], keys["top"]
    assert from_json(keys) == replace(restorer, misfit=0, top=np.inf)


@pytest.mark.parametrize(("dtype", "top"), [("uint8", 255), ("uint16", 4095), ("float32", 255)])
def test_saturated_highlights_do_not_ring(dtype, top):
    plain = 0.8 * CLEAN[:128, :128]
    scene = plain.copy()
    scene[60:64, 60:64] = 6000
    far = np.hypot(*(np.indices(scene.shape) - 62)) > 12
    errors = []
    for one in (scene, plain):
        image = (blurred(one, "disk:4") * top / 255).round().clip(0, top).astype(dtype)
        result = crfdask.deblur(image, "disk:4", preset="fast") * (255 / top)
        assert (result[image == top] > 250).all()
        errors.append(rms(result[far], plain[far]))
    assert errors[0] < 1.15 * errors[1]


def test_a_dim_photograph_is_no_dark_field():
    stars = 20 + 3000 * (np.random.default_rng(0).random(CLEAN.shape) < 0.002)
    dim = 255 * (CLEAN / 255) ** 0.5 * np.linspace(0.05, 0.4, 192)
    dim[:30, :30] = 250
    assert isinstance(prepared(blurred(stars, "disk:2"), "disk:2"), Deconvolver)
    assert isinstance(prepared(blurred(dim, "disk:2"), "disk:2"), Deblurrer)


@needs_data
def test_real_camera_shake_needs_no_options():
    image, sharp = (np.array(Image.open(DATA / f"blur/shake_2_{n}.png")) for n in (6, "sharp"))
    result = crfdask.deblur(image, np.load(DATA / "blur/shake_psf_6.npy"))
    assert aligned_psnr(result, sharp.astype(float)) > 36.3
