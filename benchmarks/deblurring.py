"""Deblurring: gains over the blurred input, beside BM3D's deblurring."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from benchmarks.harness import SPEED_PEER, TIME_HEADER, Harness, Method, cell, ours, time_cells
from benchmarks.protocol import add_noise, classic, mosaic, periodic_blur, psnr, ssim, table

PEER = Method("`bm3d_deblurring` (peer)", "bm3d_deblurring")
PRESETS = [ours("deblur", preset) for preset in ("fast", "balanced", "best", "paper")]
BALANCED = PRESETS[1]
PICTURES = ("cameraman", "house")
_WRAP, _RIM = 64, 16
_side = np.exp(-0.5 * (np.arange(-12, 13) / 1.6) ** 2)
# Each blur with its σ. None stands for a blurred signal-to-noise ratio of 40 dB.
BLURS = {
    "uniform 9×9": (np.full((9, 9), 1 / 81), None),
    "Gaussian 1.6": (np.outer(_side, _side) / _side.sum() ** 2, 2.0),
}


def _damaged(clean: np.ndarray, psf: np.ndarray, sigma: float | None) -> dict:
    blurred = periodic_blur(clean, psf)
    sigma = float(blurred.std() / 100) if sigma is None else sigma
    return {"image": add_noise(blurred, sigma), "psf": psf, "sigma": sigma}


def _periodic(harness: Harness, method: Method, case: dict) -> np.ndarray:
    if method is PEER:
        return harness.restore(method, **case)
    wrapped = case | {"image": np.pad(case["image"], _WRAP, "wrap")}
    return harness.restore(method, **wrapped)[_WRAP:-_WRAP, _WRAP:-_WRAP]


def _gain(harness: Harness, method: Method, clean: np.ndarray, case: dict) -> tuple[float, float]:
    restored = _periodic(harness, method, case)
    return psnr(restored, clean) - psnr(case["image"], clean), ssim(restored, clean)


def _real_boundary(harness: Harness, clean: np.ndarray, case: dict) -> list[str]:
    """Keep the valid part of the blur, and compare with the periodic result on it."""
    radius = len(case["psf"]) // 2
    valid = np.s_[radius:-radius, radius:-radius]
    periodic, blurred, clean = (
        _periodic(harness, BALANCED, case)[valid],
        case["image"][valid],
        clean[valid],
    )
    restored = harness.restore(BALANCED, **case | {"image": blurred})
    inner = np.pad(np.ones(np.subtract(clean.shape, 2 * _RIM), bool), _RIM)
    loss = psnr(periodic[inner], clean[inner]) - psnr(restored[inner], clean[inner])
    gain = psnr(restored[~inner], clean[~inner]) - psnr(blurred[~inner], clean[~inner])
    return [f"{loss:.2f}", f"{gain:.2f}"]


def measure(harness: Harness, folder: Path) -> str:
    """Return the tables."""
    pictures = {name: classic(folder, name) for name in PICTURES}
    cases = {
        f"{blur}, {name}": (clean, _damaged(clean, *BLURS[blur]))
        for blur in BLURS
        for name, clean in pictures.items()
    }
    methods = [*PRESETS, PEER]
    rows = [
        [m.label, *(cell(_gain(harness, m, *case)) for case in cases.values())] for m in methods
    ]
    timed = [SPEED_PEER, *methods] + [method.on_avx2() for method in PRESETS]
    times = harness.time(timed, **_damaged(mosaic(folder), *BLURS["Gaussian 1.6"]))
    rows = [row + time_cells(times, m) for row, m in zip(rows, methods, strict=True)]
    shaken = []
    for path in sorted((folder / "kernels").glob("*.npy")):
        shots = [(clean, _damaged(clean, np.load(path), 2.55)) for clean in pictures.values()]
        shaken.append([_gain(harness, m, *shot) for shot in shots for m in (BALANCED, PEER)])
    shakes = [[f"Mean of {len(shaken)} kernels", *map(cell, np.mean(shaken, axis=0))]]
    sides = [f"{name}, {side}" for name in PICTURES for side in ("`balanced`", "peer")]
    edges = [[label, *_real_boundary(harness, *case)] for label, case in cases.items()]
    return "\n".join(
        [
            table(["Gain in dB", *cases, *TIME_HEADER], rows),
            table(["Camera shake, σ = 2.55", *sides], shakes),
            table(["Real boundary", "Loss inside, dB", f"Gain in the outer {_RIM} px, dB"], edges),
        ]
    )
