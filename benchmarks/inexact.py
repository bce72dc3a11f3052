"""Deblurring where no one PSF is exact: real shake, saturated highlights and a tilted field."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import crfdask
from benchmarks import blurs
from benchmarks.damage import PICTURES, centres
from benchmarks.protocol import add_noise, classic, psnr, table

_LAMPS, _LAMP_LIGHT = 6, 5000
_TILE = 256


def shaken(folder: Path) -> str:
    """Score the photographs with their measured PSFs."""
    scores = []
    for picture, shake in np.ndindex(2, 8):
        image, sharp = (
            np.array(Image.open(folder / "blur" / f"shake_{picture + 1}_{name}.png"))
            for name in (shake + 1, "sharp")
        )
        psf = np.load(folder / "blur" / f"shake_psf_{shake + 1}.npy")
        sigmas = crfdask.estimate_noise(image).sigma, None
        results = [image, *(crfdask.deblur(image, psf, sigma) for sigma in sigmas)]
        scores.append([blurs.aligned_psnr(result, sharp.astype(float)) for result in results])
    rows = [_row("Mean", np.mean(scores, axis=0)), _row("Worst", np.min(scores, axis=0))]
    return table(["16 shaken photographs, dB", "Input", "PSF taken as exact", "No options"], rows)


def highlights(folder: Path) -> str:
    """Score the pixels that are not saturated, with and without lamps of 3×3 pixels."""
    rows = []
    for case in ("soft", "defocus", "trail"):
        psf, scores = blurs.kernel(case), []
        for seed, picture in enumerate(centres(folder)):
            plain, lamps = 0.8 * picture, np.zeros(picture.shape)
            lamps[*np.random.default_rng([seed, 800]).integers(16, 240, (2, _LAMPS))] = _LAMP_LIGHT
            lit, unlit = (
                add_noise(ndimage.convolve(scene, psf), 2).round().clip(0, 255).astype(np.uint8)
                for scene in (plain + ndimage.maximum_filter(lamps, 3), plain)
            )
            results = lit, crfdask.deblur(lit, psf), crfdask.deblur(unlit, psf)
            scores.append([psnr(result[lit < 255], plain[lit < 255]) for result in results])
        rows.append(_row(case, np.mean(scores, axis=0)))
    return table(["Saturated lamps, dB", "Input", "Deblurred", "Deblurred without lamps"], rows)


def tilted(folder: Path) -> str:
    """Score a blur that grows from left to right, with no PSF given."""
    scores = []
    for seed, picture in enumerate(centres(folder)):
        image, sharp = blurs.blurred(picture, "tilted", seed)
        results = image, crfdask.deblur(image, "auto")
        scores.append([blurs.aligned_psnr(result, sharp) for result in results])
    rows = map(_row, (*PICTURES, "Mean"), (*scores, np.mean(scores, axis=0)))
    return table(["Tilted, dB", "Input", "`auto`"], list(rows))


def seams(folder: Path) -> str:
    """Compare tiles with the whole of a tilted picture."""
    long = np.hstack([classic(folder, "barbara"), classic(folder, "boat")])[128:384]
    image = blurs.blurred(long, "tilted", 0)[0]
    apart = crfdask.deblur(image, "auto", tile=_TILE) - crfdask.deblur(image, "auto")
    row = [f"Tiles of {_TILE} px", f"{np.sqrt(np.mean(apart**2)):.2g}", f"{abs(apart).max():.2g}"]
    return table(["Tilted, against the whole, in grey levels", "RMS", "Largest"], [row])


def _row(label: str, scores: np.ndarray) -> list[str]:
    return [label, *(f"{score:.2f}" for score in scores)]


def measure(folder: Path) -> str:
    """Return the tables."""
    return "\n".join(part(folder) for part in (shaken, highlights, tilted, seams))
