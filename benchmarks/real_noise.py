"""Score `denoise` with no options on real noisy photographs, and on clean pictures."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

import crfdask
from benchmarks.protocol import psnr, read, ssim, table


def pairs(folder: Path) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Return the name, the noisy frame and the mean of many frames, for each pair."""
    found = []
    for path in sorted((folder / "real-noise").glob("*_noisy.*")):
        name = path.stem.removesuffix("_noisy")
        found.append((name, read(path), read(path.with_stem(f"{name}_mean"))))
    return found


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
    unchanged = []
    for path in sorted([*folder.glob("classic/*.png"), *folder.glob("colour/*.png")]):
        clean = read(path)
        result = restore(clean)
        unchanged.append([path.stem, f"{psnr(result, clean):.2f}", f"{ssim(result, clean):.3f}"])
    return f"{real}\n{table(['Clean picture', 'PSNR', 'SSIM'], unchanged)}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--images", type=Path, required=True, help="holds real-noise/, classic/ and colour/"
    )
    print(measure(parser.parse_args().images))
