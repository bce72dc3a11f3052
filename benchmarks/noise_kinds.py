"""Score `denoise` with no options on speckle, few photons, uneven noise, and beside gaps."""

import time
from pathlib import Path

import numpy as np
from scipy import ndimage

import crfdask
from benchmarks import damage
from benchmarks.damage import raw_psnr
from benchmarks.protocol import SET12, add_noise, classic, mosaic, psnr, table
from benchmarks.real_noise import camera_pairs

_FORMS = {
    "intensity": (np.asarray, np.asarray),
    "amplitude": (np.sqrt, np.square),
    "decibels": (lambda x: 10 * np.log10(x), lambda x: 10 ** (x / 10)),
}


def speckle(pictures: list[np.ndarray]) -> str:
    """Score amplitudes, and the mean of a uniform area, in the worst of the three forms."""
    rows = []
    for looks, grain in ((1, 0), (4, 0), (1, 0.7), (4, 0.7)):
        means, shifts, named, least = [], [], 0, np.inf
        for form, (there, back) in _FORMS.items():
            scores = []
            for seed, clean in enumerate(pictures):
                image = there(damage.speckled(clean, looks, seed, grain))
                noise = crfdask.estimate_noise(image)
                result = back(crfdask.denoise(image, noise))
                named, least = named + (noise.speckle == form), min(least, result.min())
                scores.append(raw_psnr(np.sqrt(np.abs(result)), clean))
            even = damage.speckled(np.full((256, 256), 50.0), looks, 9, grain)
            shifts.append(10 * np.log10(back(crfdask.denoise(there(even))).mean() / even.mean()))
            means.append(np.mean(scores))
        named_of = f"{named} of {len(_FORMS) * len(pictures)}"
        cells = named_of, f"{min(means):.2f}", f"{max(shifts, key=abs):+.3f}", least > 0
        rows.append([looks, "correlated" if grain else "white", *cells])
    header = ["Looks", "Speckle", "Recognised", "PSNR", "Mean of a uniform area, dB"]
    return table([*header, "All positive"], rows)


def photons() -> str:
    """Score the flux of points, and the leak between stains."""
    rows = []
    for width in (1.0, 1.3, 2.0):
        shares = []
        for peak in (3, 5, 7, 10, 20, 50):
            cases = [damage.puncta(peak, seed, width) for seed in range(4)]
            kept = sum(damage.flux(crfdask.denoise(image), at) for image, _, at in cases)
            shares.append(f"{kept / sum(damage.flux(light, at) for _, light, at in cases):.2f}")
        rows.append([f"{width} px", *shares])
    points = table(["Flux kept: width, by peak", 3, 5, 7, 10, 20, 50], rows)
    leaks = []
    for counts, *cells in map(damage.markers, range(6)):
        results = [crfdask.denoise(counts, channel_axis=0, joint_channels=j) for j in (True, False)]
        leaks.append([damage.leak(image[2], *cells) for image in (counts, *results)])
    header = ["Leak into negative cells", "Input", "`joint_channels`", "No options"]
    return points + "\n" + table(header, [["Mean of 6", *(f"{x:.3f}" for x in np.mean(leaks, 0))]])


def levels(folder: Path) -> str:
    """Score noise that varies, and white noise, beside being told a sigma."""
    pictures, rows = [classic(folder, name) for name in SET12], []
    for name in ("vignette", "mosaic"):
        scores = []
        for clean in pictures:
            sigmas = damage.uneven_levels(clean.shape)[name]
            noisy = clean + sigmas * add_noise(0 * clean, 1)
            one = max(psnr(crfdask.denoise(noisy, s), clean) for s in (13, 16, 19, 22))
            scores.append([one, psnr(crfdask.denoise(noisy), clean)])
        rows.append([f"{name}, σ from 6 to 24", *np.mean(scores, axis=0)])
    scores = []
    for clean in pictures[:3]:
        planes = np.array([add_noise(clean, sigma, sigma) for sigma in (5, 10, 15, 20, 25, 30)])
        known = [crfdask.denoise(plane, 5 * number) for number, plane in enumerate(planes, 1)]
        scores.append(
            [np.mean([psnr(p, clean) for p in r]) for r in (known, crfdask.denoise(planes))]
        )
    rows.append(["six planes, σ from 5 to 30", *np.mean(scores, axis=0)])
    for sigma in (3, 5, 10, 25, 50):
        scores = [
            [psnr(crfdask.denoise(add_noise(clean, sigma), told), clean) for told in (sigma, None)]
            for clean in pictures
        ]
        rows.append([f"white, σ = {sigma}", *np.mean(scores, axis=0)])
    cells = [[name, f"{told:.2f}", f"{alone:.2f}"] for name, told, alone in rows]
    return table(["Set12", "Told the best σ for each plane", "No options"], cells)


def gaps(pictures: list[np.ndarray]) -> str:
    """Score the pixels within 3 of stripes, at σ = 20."""
    rows, columns = np.indices(pictures[0].shape)
    gap = (rows + columns // 8) % 40 < 8
    near = ndimage.binary_dilation(gap, iterations=3) & ~gap
    scores = []
    for seed, clean in enumerate(pictures):
        noisy = add_noise(clean + 200, 20, seed)
        images = noisy, np.where(gap, np.nan, noisy), np.where(gap, 0, noisy)
        scores.append([raw_psnr(crfdask.denoise(x)[near] - 200, clean[near]) for x in images])
    header = ["Beside stripes", "With no gap", "Gaps of NaN", "Gaps of untagged zeros"]
    return table(header, [["PSNR", *(f"{x:.2f}" for x in np.mean(scores, axis=0))]])


def cost(folder: Path) -> str:
    """Time a megapixel with no options, against a given sigma."""
    grey = mosaic(folder)
    photos = [noisy for _, noisy, _ in camera_pairs(folder)[:4]]
    images = {
        "white noise": add_noise(grey, 20),
        "uneven noise": grey + damage.uneven_levels(grey.shape)["mosaic"] * add_noise(0 * grey, 1),
        "speckle": damage.speckled(grey, 1, 0),
        "camera JPEG": np.vstack([np.hstack(photos[:2]), np.hstack(photos[2:])]).astype(np.uint8),
    }

    def seconds(image: np.ndarray, sigma: float | None) -> float:
        started = time.process_time()
        crfdask.denoise(image, sigma, channel_axis=-1 if image.ndim == 3 else None, workers=1)
        return time.process_time() - started

    ratios = [
        np.min([[seconds(x, s) for s in (None, 16)] for _ in range(4)], 0) for x in images.values()
    ]
    return table(
        ["CPU time", *images], [["No options ÷ given σ", *(f"{a / b:.2f}" for a, b in ratios)]]
    )


def measure(folder: Path) -> str:
    """Return all the tables."""
    pictures = damage.centres(folder)
    return "\n".join([speckle(pictures), photons(), levels(folder), gaps(pictures), cost(folder)])
