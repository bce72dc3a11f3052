"""The measuring protocol: pictures, damage and scores. It needs no crfdask, so peers use it too."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import io, metrics

SIX = ("peppers", "house", "cameraman", "barbara", "lena", "man")
FOUR = ("barbara", "lena", "house", "boat")
SET12 = (*SIX, "starfish", "monarch", "airplane", "parrot", "boat", "couple")
COLOUR = ("kodim03", "kodim05", "kodim19", "kodim23")


def read(path: Path) -> np.ndarray:
    """Read a picture as floats in its own units."""
    return np.asarray(io.imread(path), float)


def classic(folder: Path, name: str) -> np.ndarray:
    """Read one picture of Set12."""
    return read(folder / "classic" / f"{name}.png")


def mosaic(folder: Path) -> np.ndarray:
    """Return the 1024×1024 picture on which everything is timed."""
    rows = (("lena", "barbara"), ("boat", "man"))
    return np.block([[classic(folder, name) for name in row] for row in rows])


def add_noise(clean: np.ndarray, sigma: float, seed: int = 0) -> np.ndarray:
    """Add white noise, without clipping."""
    return clean + sigma * np.random.default_rng(seed).standard_normal(clean.shape)


def random_missing(shape: Sequence[int], kept: float, seed: int = 0) -> np.ndarray:
    """Return a mask that is true at the pixels that were not kept."""
    return np.random.default_rng(seed).random(shape) >= kept


def periodic_blur(clean: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """Blur as if the picture repeated for ever."""
    return ndimage.convolve(clean, psf / psf.sum(), mode="wrap")


def psnr(result: np.ndarray, clean: np.ndarray) -> float:
    """Return the PSNR in dB of the result clipped to 0..255."""
    error = np.mean((np.clip(result, 0, 255).astype(float) - clean) ** 2)
    return float(10 * np.log10(255**2 / error)) if error else float("inf")


def ssim(result: np.ndarray, clean: np.ndarray) -> float:
    """Return the SSIM of the result clipped to 0..255, with the usual Gaussian window."""
    return float(
        metrics.structural_similarity(
            np.clip(result, 0, 255).astype(float),
            np.asarray(clean, float),
            data_range=255,
            gaussian_weights=True,
            use_sample_covariance=False,
            channel_axis=-1 if clean.ndim == 3 else None,
        )
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Format a Markdown table."""
    lines = (header, ["---"] * len(header), *rows)
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
