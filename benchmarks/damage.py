"""Seeded damage of the kinds that crfdask finds by itself. Nothing is rounded or clipped."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.protocol import classic

PICTURES = ("cameraman", "house", "lena", "barbara", "boat", "man")


def centres(folder: Path) -> list[np.ndarray]:
    """Return the middle 256×256 of each picture. Its place in the list is its seed."""
    whole = [classic(folder, name) for name in PICTURES]
    return [p[len(p) // 2 - 128 :, len(p) // 2 - 128 :][:256, :256] for p in whole]


def raw_psnr(result: np.ndarray, clean: np.ndarray) -> float:
    """Return the PSNR without clipping the result."""
    error = np.mean(np.square(np.subtract(result, clean, dtype=float)))
    return float(10 * np.log10(255**2 / error)) if error else np.inf


def speckled(amplitude: np.ndarray, looks: float, seed: int, grain: float = 0) -> np.ndarray:
    """Return the intensity that a radar records. With ``grain``, neighbours are correlated."""
    random, shape = np.random.default_rng([seed, 100]), amplitude.shape
    if grain:
        waves = random.normal(size=(2 * int(looks), *shape))
        speckle = np.mean(ndimage.gaussian_filter(waves, (0, grain, grain), mode="wrap") ** 2, 0)
        speckle /= speckle.mean()
    else:
        speckle = random.gamma(looks, 1 / looks, shape)
    return np.clip(amplitude, 1, None) ** 2 * speckle


def puncta(peak: float, seed: int, width: float = 1.3) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return photon counts of 64 points on a background of 5, the true light, and their places."""
    random = np.random.default_rng([seed, 300])
    places = 16 + 32 * np.array(list(np.ndindex(8, 8))) + random.integers(-6, 7, (64, 2))
    down, across = (np.exp(-0.5 * ((np.arange(256) - at[:, None]) / width) ** 2) for at in places.T)
    light = 5 + peak * down.T @ across
    return random.poisson(light).astype(np.float32), light, places


def flux(image: np.ndarray, places: np.ndarray) -> float:
    """Return the mean light above the background, within 3 pixels of the places."""
    elsewhere = np.ones(image.shape, bool)
    elsewhere[*places.T] = False
    distance = ndimage.distance_transform_edt(elsewhere)
    return float(np.sum(image[distance <= 3] - image[distance > 8].mean()) / len(places))


def markers(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return three channels of 64 cells, and masks of those that show in the third, and do not."""
    random = np.random.default_rng([seed, 400])
    radius, shows = random.uniform(4, 8, 64), random.permutation(64) < 32
    radius, shows = (np.kron(v.reshape(8, 8), np.ones((32, 32))) for v in (radius, shows))
    inside = np.tile(np.hypot(*(np.indices((32, 32)) - 15.5)), (8, 8)) < radius
    light = 5 + np.array([60.0 * inside, 30 * inside, 2 * inside * shows])
    counts = random.poisson(ndimage.gaussian_filter(light, (0, 1, 1))).astype(np.uint16)
    return counts, inside & (shows > 0), inside & (shows == 0)


def leak(channel: np.ndarray, positive: np.ndarray, negative: np.ndarray) -> float:
    """Return what the negative cells gained, as a share of the positive cells' true signal."""
    background = channel[ndimage.distance_transform_edt(~(positive | negative)) > 4].mean()
    return float((channel[negative].mean() - background) / 2)


def uneven_levels(shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """Return maps of sigma from 6 to 24."""
    rows, columns = (np.linspace(-1, 1, size) for size in shape)
    steps = np.array([[6, 14], [24, 10]])[(rows > 0.1)[:, None] * 1, (columns > -0.1) * 1]
    return {"vignette": 6 + 9 * (rows[:, None] ** 2 + columns**2), "mosaic": steps.astype(float)}
