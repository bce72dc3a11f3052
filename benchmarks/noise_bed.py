"""Score the estimated noise model against the true one, on seeded synthetic noise."""

from __future__ import annotations

import argparse
import io
from collections.abc import Callable
from pathlib import Path

import numpy as np
import skimage.data
from PIL import Image
from scipy import fft, ndimage

import crfdask
from benchmarks.protocol import psnr, read, ssim, table
from crfdask.solver.noise.model import BLOCK, OPPONENT

Degradation = Callable[[np.ndarray, np.random.Generator], np.ndarray]

SIDE = 384
GREY = ("camera", "cell", "coins", "brick", "moon", "gravel")
COLOUR = ("astronaut", "chelsea", "coffee", "rocket", "immunohistochemistry")
_SATURATION = 1.5 * np.eye(3) - 0.5 / 3


def picture(name: str, side: int = SIDE) -> np.ndarray:
    """Return the middle of one of scikit-image's pictures as (band, y, x), in 0..255."""
    pixels = np.moveaxis(np.atleast_3d(getattr(skimage.data, name)()), -1, 0).astype(float)
    top, left = (max(size - side, 0) // 2 for size in pixels.shape[1:])
    return pixels[:, top : top + side, left : left + side]


def white(sigma: float) -> Degradation:
    """Return white Gaussian noise."""
    return lambda clean, rng: clean + sigma * rng.standard_normal(clean.shape)


def poisson_gaussian(peak: float, read_noise: float) -> Degradation:
    """Return shot noise with ``peak`` photons at 255, and read noise in photons."""
    return lambda clean, rng: (
        (rng.poisson(clean * peak / 255) + rng.normal(0, read_noise, clean.shape)) * (255 / peak)
    )


def speckle(looks: float) -> Degradation:
    """Return the multiplicative noise of a radar intensity image."""
    return lambda clean, rng: clean * rng.gamma(looks, 1 / looks, clean.shape)


def correlated(sigma: float, down: float, across: float) -> Degradation:
    """Return Gaussian noise that was blurred by these widths, as resampling does."""

    def degrade(clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise = ndimage.gaussian_filter(rng.standard_normal(clean.shape), (0, down, across))
        return clean + noise * (sigma / noise.std())

    return degrade


def compressed(degrade: Degradation, quality: int) -> Degradation:
    """Return another noise, stored as an 8-bit JPEG."""

    def compress(clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        pixels = np.clip(np.rint(degrade(clean, rng)), 0, 255).astype(np.uint8)
        file = io.BytesIO()
        Image.fromarray(np.moveaxis(pixels, 0, -1).squeeze()).save(file, "JPEG", quality=quality)
        return np.moveaxis(np.atleast_3d(np.array(Image.open(file), float)), -1, 0)

    return compress


def camera(peak: float, left_in_flats: float = 1.0) -> Degradation:
    """Return a sensor's noise after demosaicing, a colour matrix, chroma smoothing and gamma.

    The camera's own noise reduction leaves only a share of it away from edges.
    """

    def degrade(clean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        light = ((clean + 16) / 271) ** 2.2
        raw = np.sqrt(light / peak + (2 / peak) ** 2) * rng.standard_normal(clean.shape)
        rows, columns = np.indices(clean.shape[1:]) % 2
        sites = [rows + columns == colour for colour in range(3)]
        tent, cross = np.outer([1, 2, 1], [1, 2, 1]) / 4, np.outer([0, 1, 0], [1, 2, 1]) / 4
        green = ndimage.correlate(raw[1] * sites[1], cross + cross.T, mode="mirror")
        red, blue = (
            green + ndimage.correlate((raw[band] - green) * sites[band], tent, mode="mirror")
            for band in (0, 2)
        )
        noise = np.tensordot(OPPONENT @ _SATURATION, [red, green, blue], 1)
        noise[0] = ndimage.gaussian_filter(noise[0], 0.5)
        noise[1:] = ndimage.gaussian_filter(noise[1:], (0, 1.2, 1.2))
        edges = ndimage.gaussian_gradient_magnitude(clean.mean(axis=0), 1.5)
        noise *= np.interp(ndimage.gaussian_filter(edges, 2), [0.3, 3], [left_in_flats, 1])
        light = np.maximum(light + np.tensordot(OPPONENT.T, noise, 1), 0)
        return np.clip(np.rint(271 * light ** (1 / 2.2) - 16), 0, 255)

    return degrade


NOISES: dict[str, tuple[Degradation, tuple[str, ...]]] = {
    "Poisson–Gaussian, 10 photons": (poisson_gaussian(10, 0.3), GREY),
    "Poisson–Gaussian, 200 photons": (poisson_gaussian(200, 2), (*GREY, "astronaut")),
    "Speckle, 4 looks": (speckle(4), GREY),
    "Speckle, 50 looks": (speckle(50), GREY),
    "Correlated, 0.6 px": (correlated(10, 0.6, 0.6), (*GREY, "coffee")),
    "Correlated, 1 px": (correlated(15, 1, 1), GREY),
    "Correlated along rows": (correlated(15, 0, 1), GREY),
    "JPEG 75 of white noise": (compressed(white(12), 75), (*GREY, "chelsea")),
    "Camera": (camera(150), COLOUR),
    "Camera, JPEG 90": (compressed(camera(500), 90), COLOUR),
    "Camera, noise reduction, JPEG 95": (compressed(camera(250, 0.6), 95), COLOUR),
}


def true_model(clean: np.ndarray, degrade: Degradation) -> crfdask.NoiseModel:
    """Measure the noise itself, as the difference between two exposures of the clean picture."""
    first, second = (degrade(clean, np.random.default_rng(seed)) for seed in (1, 2))
    noise = (first - second) / np.sqrt(2)
    sigmas, curves, flattened = noise.std(axis=(1, 2)), [], []
    shared = len(clean) == 3 and np.corrcoef(noise.reshape(3, -1))[0, 1] > 0.1
    guides = [clean.mean(axis=0)] * 3 if shared else clean
    for plane, errors, sigma in zip(guides, noise, sigmas, strict=True):
        bins = (plane // 24).astype(int).ravel()
        counts = np.bincount(bins)
        intensities, variances = (
            np.bincount(bins, values.ravel())[counts > 100] / counts[counts > 100]
            for values in (plane, errors**2)
        )
        factors = np.maximum(np.sqrt(variances) / sigma, 1e-3)
        curves.append(np.c_[intensities, factors])
        flattened.append(errors / np.interp(plane, intensities, factors))
    planes = np.array(flattened) / np.sqrt(np.mean(sigmas**2))
    if shared:
        planes = np.tensordot(OPPONENT, planes, 1)
    # A step that shares no factor with 8 meets a JPEG's blocks at every offset.
    blocks = np.lib.stride_tricks.sliding_window_view(planes, (BLOCK, BLOCK), (1, 2))[:, ::5, ::5]
    spectra = np.mean(fft.dctn(blocks, axes=(3, 4), norm="ortho") ** 2, axis=(1, 2))
    spectra /= spectra.mean(axis=None if shared else (1, 2), keepdims=True)
    return crfdask.NoiseModel(sigmas, curves, spectra, bool(shared))


def scores(clean: np.ndarray, noisy: np.ndarray, truth: crfdask.NoiseModel | float) -> list[float]:
    """Return the PSNR of the input, then PSNR and SSIM with the truth and with the estimate."""
    row = [psnr(noisy, clean)]
    for sigma in (truth, None):
        restored = crfdask.denoise(noisy, sigma, channel_axis=0, workers=1)
        row += [psnr(restored, clean), float(np.mean(list(map(ssim, restored, clean))))]
    return row


def _summary(name: str, rows: list[list[float]]) -> list[str]:
    noisy, true, true_ssim, estimated, estimated_ssim = np.mean(rows, axis=0)
    differences = [row[3] - row[1] for row in rows]
    return [
        name,
        f"{noisy:.2f}",
        f"{true:.2f} / {true_ssim:.3f}",
        f"{estimated:.2f} / {estimated_ssim:.3f}",
        f"{estimated - true:+.2f}",
        f"{np.median(differences):+.2f}",
        f"{min(differences):+.2f}",
    ]


def measure(folder: Path) -> str:
    """Return tables for synthetic noise on bundled pictures, and white noise on the folder's."""
    header = ["Input", "True model", "Estimate", "Mean difference", "Median", "Worst"]
    synthetic = []
    for name, (degrade, names) in NOISES.items():
        rows = [
            scores(clean, degrade(clean, np.random.default_rng(0)), true_model(clean, degrade))
            for clean in map(picture, names)
        ]
        synthetic.append(_summary(name, rows))
    plain = []
    for subfolder in ("classic", "colour"):
        paths = sorted((Path(folder) / subfolder).glob("*.png"))
        pictures = [np.moveaxis(np.atleast_3d(read(path)), -1, 0) for path in paths]
        for sigma in (3, 5, 10, 25, 50, 75) if pictures else ():
            rows = [scores(x, white(sigma)(x, np.random.default_rng(0)), sigma) for x in pictures]
            plain.append(_summary(f"{subfolder}, σ = {sigma}", rows))
    return f"{table(['Noise', *header], synthetic)}\n{table(['White noise', *header], plain)}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=Path, required=True, help="holds classic/ and colour/")
    print(measure(parser.parse_args().images))
