"""Seeded damage of the kinds that crfdask finds by itself. Nothing is rounded or clipped."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage, signal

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


STRIPES = ("none", "faint", "offset", "gain", "banding", "drift")


def striped(clean: np.ndarray, case: str, seed: int) -> np.ndarray:
    """Return a picture with white noise of sigma 5, and with one of `STRIPES`.

    ``faint`` and ``offset`` are column offsets of 2 and 10; ``gain`` has gains of 0.05 and offsets
    of 5; ``banding`` is 16 detectors that take turns by row; ``drift`` changes over 64 rows.
    """
    height, width = clean.shape
    random = np.random.default_rng([seed, 1 + STRIPES.index(case)])

    def spread(count: int, sigma: float) -> np.ndarray:
        values = random.normal(size=count)
        return sigma * (values - values.mean()) / values.std()

    if case == "gain":
        clean = clean * (1 + spread(width, 0.05)) + spread(width, 5)
    elif case == "banding":
        turn = np.arange(height)[:, None] % 16
        clean = clean * (1 + spread(16, 0.03)[turn]) + spread(16, 6)[turn]
    elif case == "drift":
        bell = np.exp(-0.5 * np.linspace(-4, 4, 513) ** 2)[:, None]
        white = random.normal(size=(width, height + 512)).T
        slow = signal.fftconvolve(white, bell / np.linalg.norm(bell), "valid")
        clean = clean + spread(width, 7) + 7 * (slow - slow.mean(axis=1, keepdims=True))
    elif case != "none":
        clean = clean + spread(width, {"faint": 2, "offset": 10}[case])
    return clean + np.random.default_rng([seed, 0]).normal(0, 5, (height, width))


def spotted(clean: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a noisy picture with 0.3 % of hot pixels and 0.1 % of dead ones, and their mask."""
    random, image = np.random.default_rng([seed, 200]), striped(clean, "none", seed)
    lot = random.random(clean.shape)
    image[lot < 0.003] += random.uniform(40, 200, np.sum(lot < 0.003))
    image[lot > 0.999] = 0
    return image, (lot < 0.003) | (lot > 0.999)


def tracked(clean: np.ndarray, seed: int, count: int = 12) -> np.ndarray:
    """Return a noisy picture with cosmic-ray tracks, 5 to 30 pixels long and one wide."""
    random, image = np.random.default_rng([seed, 250]), striped(clean, "none", seed)
    for _ in range(count):
        steps, turn = np.arange(random.integers(5, 31)), random.uniform(0, 2 * np.pi)
        start = random.uniform(31, np.array(image.shape) - 31)
        path = start + np.outer(steps, [np.sin(turn), np.cos(turn)])
        image[*path.round().astype(int).T] += random.uniform(200, 900, len(steps))
    return image


def clustered(clean: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a noisy picture with 20 ragged clusters, hot or dead, and their mask."""
    random, image = np.random.default_rng([seed, 260]), striped(clean, "none", seed)
    bad = np.zeros(image.shape, bool)
    for top, left in random.integers(0, np.array(image.shape) - 4, (20, 2)):
        rows, columns = np.nonzero(random.random(random.integers(2, 5, 2)) < 0.85)
        at = top + rows, left + columns
        hot = image[at] + random.uniform(100, 300, len(rows))
        image[at], bad[at] = hot * (random.random() < 0.7), True
    return image, bad


def dusty(shape: tuple[int, int], seed: int) -> np.ndarray:
    """Return how much of each pixel is covered by specks, hairs and scratches."""
    random, cover = np.random.default_rng([seed, 600]), np.zeros(shape)

    def draw(path: np.ndarray, width: float, opacity: float) -> None:
        fine = Image.new("L", (4 * shape[1], 4 * shape[0]))
        for ends in zip(4 * path[:-1, ::-1], 4 * path[1:, ::-1], strict=True):
            ImageDraw.Draw(fine).line(np.ravel(ends).tolist(), 255, round(4 * width))
        line = ndimage.gaussian_filter(np.asarray(fine.reduce(4)) / 255, blur)
        np.maximum(cover, opacity * line * uneven, out=cover)

    def walk(steps: int, turn: float) -> np.ndarray:
        angles = random.uniform(0, 7) + np.cumsum(random.normal(0, turn, steps))
        return random.uniform(0, shape) + np.cumsum(np.c_[np.sin(angles), np.cos(angles)], axis=0)

    area, blur = shape[0] * shape[1], random.uniform(0.2, 0.6)
    uneven = (1 + ndimage.gaussian_filter(random.normal(size=shape), 1.5)).clip(0, 1.1) / 1.1
    for _ in range(area // 4000):
        size = random.exponential(1.2) + 1.2
        draw(walk(random.integers(3, 4 + 2 * size), 0.6), size, min(random.uniform(0.3, 1.5), 1))
    for _ in range(area // 40_000):
        draw(walk(random.integers(15, 90), 0.12), random.uniform(0.8, 2), random.uniform(0.4, 1))
    for _ in range(area // 25_000):
        run = np.array([[0], [random.integers(25, 250)]]) * [1, random.normal(0, 0.012)]
        start = random.uniform(0, shape) - [60, 0]
        draw(start + run, random.uniform(0.6, 2.2), random.uniform(0.08, 0.5))
    return cover


def scanned(clean: np.ndarray, amount: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a dusty slide, and its infrared: with a ghost of the red, noise, and a shift."""
    clear = 1 - amount * dusty(clean.shape[:2], seed)
    infrared = 200 * ndimage.gaussian_filter(clear * ((clean[..., 0] + 10.0) / 265) ** 0.12, 0.6)
    noise = np.random.default_rng([seed, 700]).normal(0, 1, clear.shape)
    return clean * clear[..., None], ndimage.shift(infrared, (2, -1), mode="nearest") + noise


def gain(result: np.ndarray, damaged: np.ndarray, truth: np.ndarray) -> float:
    """Return the fall in squared error in dB. Below 0, the result is worse than the input."""
    return raw_psnr(result, truth) - raw_psnr(damaged, truth)


def detailed(picture: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return up to 256×256 of a picture at half its size, with noise of sigma 2 and without."""
    rows, columns = (min(size // 2, 256) for size in picture.shape[:2])
    cut = np.asarray(picture[: 2 * rows, : 2 * columns], float)
    clean = cut.reshape(rows, 2, columns, 2, *cut.shape[2:]).mean(axis=(1, 3))
    return clean + np.random.default_rng([seed, 360]).normal(0, 2, clean.shape), clean


LOOKALIKES = ("crowded", "mesh", "sparse", "spectrum")


def lookalike(case: str, seed: int, side: int = 256) -> tuple[np.ndarray, np.ndarray]:
    """Return photon counts of a scene that is easily taken for damage, and its true light.

    They are crowded stars, a sheet of small cells, a photon in 200 pixels, and emission lines.
    """
    random, shape = np.random.default_rng([seed, 350 + LOOKALIKES.index(case)]), (side, side)
    if case == "crowded":
        stars = (random.random(shape) < 0.1) * 150 * random.pareto(1.5, shape).clip(0, 200)
        light = 100 + 4 * ndimage.gaussian_filter(stars, 0.55)
    elif case == "mesh":
        _, nearest = ndimage.distance_transform_edt(random.random(shape) > 0.015, None, True, True)
        walls = ndimage.morphological_gradient(nearest[0] * side + nearest[1], 2) > 0
        light = 3000 + 6000 * ndimage.gaussian_filter(walls * random.gamma(2, 0.5, shape), 1.2)
    elif case == "sparse":
        lit = np.kron(random.random((8, 8)) < 0.5, np.ones((side // 8, side // 8)))
        light = 0.01 * ndimage.gaussian_filter(lit, 4)
        return np.round(random.poisson(light) * random.gamma(4, 100, shape)), 400 * light
    else:
        lines = (random.random(side) < 0.15) * random.exponential(400, side)
        light = np.tile(50 + ndimage.gaussian_filter1d(lines, 0.8), (side, 1))
    return random.poisson(light).astype(float), light


def mosaicked(colour: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a raw RGGB mosaic before white balance, with white noise of sigma 5 and without."""
    rows, columns = np.indices(colour.shape[:2])
    band = rows % 2 + columns % 2
    clean = np.asarray(colour, float)[rows, columns, band] * np.array([0.5, 1, 0.7])[band]
    return striped(clean, "none", seed), clean


STREAKS = ("odd-even", "curtains", "shadows", "slanted")


def streaked(clean: np.ndarray, case: str, seed: int) -> np.ndarray:
    """Return a picture with white noise of sigma 5, and with one of `STREAKS`.

    ``odd-even`` columns differ by 40; ``curtains`` are 60 pixels long and 2 wide; ``shadows``
    start at an absorber and run to the right; ``slanted`` lines lie 12 degrees off the columns.
    """
    random, (rows, columns) = (
        np.random.default_rng([seed, 50 + STREAKS.index(case)]),
        np.indices(clean.shape),
    )

    def spread(values: np.ndarray, sigma: float) -> np.ndarray:
        return sigma * (values - values.mean()) / values.std()

    if case == "odd-even":
        clean = clean + spread(random.normal(size=clean.shape[1]), 2) + 20 * (-1) ** columns
    elif case == "curtains":
        white = random.normal(size=clean.shape)
        clean = clean + spread(ndimage.gaussian_filter(white, (25, 0.8), mode="wrap"), 10)
    elif case == "shadows":
        shape = (2, *clean.shape)
        thin, broad = (random.random(shape) < 0.002) * random.exponential(0.15, shape)
        depth = ndimage.gaussian_filter(thin, (0.7, 2)) + 2 * ndimage.gaussian_filter(
            broad, (2.5, 2)
        )
        depth = depth.cumsum(axis=1)
        clean = clean * np.exp(depth.mean(axis=0) - depth)
    else:
        across = columns * np.cos(np.radians(12)) + rows * np.sin(np.radians(12))
        offsets = spread(random.normal(size=2 * max(clean.shape)), 8)
        clean = clean + ndimage.map_coordinates(offsets, [across], order=3)
    return striped(clean, "none", seed)


def stripe_scores(before: np.ndarray, after: np.ndarray, degrees: float) -> tuple[float, float]:
    """Score real stripes, which have no truth: how much is left, and how much else was changed.

    The first is the power within 1.5 degrees of their direction over that 6 to 15 degrees off it,
    in dB. The second is the change more than 20 degrees off, as a share of the power there.
    """
    window = np.outer(*map(np.hanning, before.shape))
    down, right = np.meshgrid(*map(np.fft.fftfreq, before.shape), indexing="ij")
    radius = np.hypot(down, right)
    off = np.abs((np.degrees(np.arctan2(down, right)) - degrees + 90) % 180 - 90)
    was, now = (np.fft.fft2((a - np.mean(a, dtype=float)) * window) for a in (before, after))
    rings = [(radius >= low) & (radius < 2 * low) for low in (1 / 32, 1 / 16, 1 / 8, 0.2501)]
    power, beside, rest = np.abs(now) ** 2, (off > 6) & (off < 15), (off > 20) & (radius >= 1 / 32)
    excess = [power[ring & (off < 1.5)].mean() / power[ring & beside].mean() for ring in rings]
    changed = np.sum(np.abs(now - was)[rest] ** 2) / np.sum(np.abs(was[rest]) ** 2)
    return float(10 * np.mean(np.log10(excess))), float(changed)
