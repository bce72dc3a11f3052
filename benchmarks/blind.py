"""Deblurring with no PSF given, beside the same with the true one."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import Image

import crfdask
from benchmarks import blurs, damage
from benchmarks.protocol import table

Case = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The blurred picture, the sharp one and the PSF."""


def _shaken(folder: Path) -> Iterable[Case]:
    for picture in (1, 2):
        sharp = np.array(Image.open(folder / f"shake_{picture}_sharp.png"), float)
        for shake in range(1, 9):
            seen = np.array(Image.open(folder / f"shake_{picture}_{shake}.png"))
            yield seen, sharp, np.load(folder / f"shake_psf_{shake}.npy")


def _row(label: str, cases: Iterable[Case]) -> list[str]:
    scores = np.array(
        [
            [
                blurs.aligned_psnr(result, sharp)
                for result in (seen, crfdask.deblur(seen), crfdask.deblur(seen, psf))
            ]
            for seen, sharp, psf in cases
        ]
    )
    seen, found, known = scores.mean(axis=0)
    return [label, *(f"{score:.2f}" for score in (seen, found, scores[:, 1].min(), known))]


def measure(folder: Path) -> str:
    """Return a table of aligned PSNR in dB, and how sharp pictures fare."""
    pictures = damage.centres(folder)
    rows = [_row("16 shaken photographs", _shaken(folder / "blur"))]
    for case in ("soft", "defocus", "trail"):
        pairs = (blurs.blurred(picture, case, seed) for seed, picture in enumerate(pictures))
        rows.append(_row(f"`{case}`, six pictures", ((*one, blurs.kernel(case)) for one in pairs)))
    sharp = [
        picture + np.random.default_rng([seed, sigma]).normal(0, sigma, picture.shape)
        for seed, picture in enumerate(pictures)
        for sigma in (2, 10, 25)
    ]
    kept = sum(np.array_equal(crfdask.deblur(one), one) for one in sharp)
    return table(["Blur", "Input", "`auto`", "Its worst picture", "True PSF"], rows) + (
        f"\nOf {len(sharp)} sharp pictures with noise of σ = 2, 10 and 25, "
        f"{kept} come back unchanged.\n"
    )
