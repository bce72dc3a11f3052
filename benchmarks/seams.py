"""How far tiled results are from whole-image ones, with the default halo."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np

import crfdask
from benchmarks.protocol import add_noise, classic, periodic_blur, random_missing, table
from crfdask.solver.operations.deblur.psf import checked_psf

_TILE = 256


def measure(folder: Path) -> str:
    """Return a table of RMS differences in grey levels."""
    clean = np.hstack([classic(folder, "barbara"), classic(folder, "boat")])[128:384]
    # No tile is thinner than its halo, so a long blur needs a long picture to be tiled at all.
    long = np.hstack(np.split(clean, 4))
    box, stripes = np.ones((9, 9)), np.add.outer(np.arange(256), np.arange(1024) // 5) % 32 < 10
    trail = np.array(checked_psf("motion:27,10"))
    jobs = {
        "denoise, σ = 30": partial(crfdask.denoise, add_noise(clean, 30), 30),
        "inpaint, 30 % kept": partial(crfdask.inpaint, clean, random_missing(clean.shape, 0.3)),
        "inpaint, stripes": partial(crfdask.inpaint, clean, stripes),
        "deblur, uniform 9×9": partial(
            crfdask.deblur, add_noise(periodic_blur(long, box), 0.5), box, 0.5
        ),
        "deblur, 27 px of motion": partial(
            crfdask.deblur, add_noise(periodic_blur(long, trail), 1), trail, 1
        ),
    }
    presets = ("fast", "balanced", "best", "paper")

    def difference(job: partial, preset: str) -> str:
        return f"{np.sqrt(np.mean((job(preset=preset, tile=_TILE) - job(preset=preset)) ** 2)):.2g}"

    rows = [
        [label, *(difference(job, preset) for preset in presets)] for label, job in jobs.items()
    ]
    return table(
        [f"Tiles of {_TILE} px, or of their halo", *(f"`{preset}`" for preset in presets)], rows
    )
