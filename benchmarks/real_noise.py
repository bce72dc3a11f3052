"""Score `denoise` with no options on real noisy photographs, and on clean pictures."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

import crfdask
from benchmarks.protocol import psnr, read, ssim, table

TUNED_ON = ("chair", "desk", "waterhouse", "ball", "classroom", "stair", "door")
"""The scenes of the camera pairs on which constants were chosen."""
CC_TUNED_ON = (
    "cc_5dmark3_iso3200_1",
    "cc_d800_iso1600_1",
    "cc_d800_iso6400_1",
    "cc_d800_iso6400_3",
)
"""The crops on which the camera's table was tuned."""


def pairs(folder: Path, pattern: str = "real-noise/") -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Return the name, the noisy frame and the mean of many frames, for each pair."""
    found = []
    for path in sorted(folder.glob(f"{pattern}*_noisy.*")):
        name = path.stem.removesuffix("_noisy")
        found.append((name, read(path), read(path.with_stem(f"{name}_mean"))))
    return found


def camera_pairs(folder: Path) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Return the pairs of camera JPEGs."""
    return pairs(folder, "real-noise-more/polyu_")


def restore(picture: np.ndarray, sigma: float | None = None) -> np.ndarray:
    """Denoise an 8-bit picture, as a user of the file would."""
    axis = -1 if picture.ndim == 3 else None
    return crfdask.denoise(picture.astype(np.uint8), sigma, channel_axis=axis, workers=1)


def best_white(noisy: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """Return the result with the one sigma that scores best against the truth."""
    sigmas = np.std(noisy - clean) * 1.25 ** np.arange(-1, 8)
    return max((restore(noisy, sigma) for sigma in sigmas), key=lambda x: psnr(x, clean))


def _cells(scores: np.ndarray) -> list[str]:
    return [f"{decibels:.2f} / {similarity:.3f}" for decibels, similarity in scores]


def _larger_sets(folder: Path) -> str:
    def scores(found: list) -> np.ndarray:
        return np.array(
            [[psnr(x, c) for x in (n, restore(n, 16), restore(n))] for _, n, c in found]
        )

    cameras = camera_pairs(folder)
    is_tuned = np.array([name.split("_")[-2] in TUNED_ON for name, _, _ in cameras])
    every = scores(cameras)
    of_cc = pairs(folder, "*/cc_")
    crops, is_cc_tuned = scores(of_cc), np.array([name in CC_TUNED_ON for name, _, _ in of_cc])
    sets = {
        "Camera JPEGs, scenes tuned on": every[is_tuned],
        "Camera JPEGs, other scenes": every[~is_tuned],
        "Camera JPEGs, all": every,
        "CC crops, tuned on": crops[is_cc_tuned],
        "CC crops, others": crops[~is_cc_tuned],
        "CC crops, all": crops,
        "Microscope frames": scores(pairs(folder, "real-noise-more/fmd_")),
    }
    rows = [
        [name, len(part), *(f"{x:.2f}" for x in (*part.mean(0), min(part[:, 2] - part[:, 0])))]
        for name, part in sets.items()
    ]
    return table(["Mean PSNR", "Pairs", "Input", "`sigma=16`", "No options", "Least gain"], rows)


def measure(folder: Path) -> str:
    """Return a table for the real pairs, and one for how little clean pictures change."""
    folder, names, scores = Path(folder), [], []
    for name, noisy, clean in pairs(folder):
        results = noisy, best_white(noisy, clean), restore(noisy)
        names.append(name)
        scores.append([(psnr(result, clean), ssim(result, clean)) for result in results])
    if not scores:
        raise SystemExit(f"{folder / 'real-noise'} holds no NAME_noisy and NAME_mean pictures.")
    rows = zip([*names, "Mean"], [*np.array(scores), np.mean(scores, axis=0)], strict=True)
    real = table(
        ["Pair (PSNR / SSIM)", "Input", "Best single σ, from the truth", "No options"],
        [[name, *_cells(row)] for name, row in rows],
    )
    paths = sorted([*folder.glob("classic/*.png"), *folder.glob("colour/*.png")])
    kept = {path.stem: psnr(restore(read(path)), read(path)) for path in paths}
    worst = min(kept, key=kept.__getitem__)
    cells = len(kept), f"{np.median([*kept.values()]):.1f}", f"{kept[worst]:.1f} ({worst})"
    clean = table(["Against the input, dB", "Pictures", "Median", "Least"], [["Clean", *cells]])
    return f"{_larger_sets(folder)}\n{real}\n{clean}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--images", type=Path, required=True, help="holds real-noise/, classic/ and colour/"
    )
    print(measure(parser.parse_args().images))
