"""Inpainting: scattered pixels and Landsat 7 stripes, beside the peers."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from benchmarks.harness import SPEED_PEER, TIME_HEADER, Harness, Method, cell, ours, time_cells
from benchmarks.protocol import FOUR, add_noise, classic, mosaic, random_missing, read, table

PEER = Method("OpenCV FSR, fast (peer)", "opencv_fsr")
GDAL = Method("GDAL `fillnodata`", "gdal_fill")
TUNED = [ours("inpaint", preset) for preset in ("fast", "balanced", "best")]
PAPER = [ours("inpaint", "paper", prior) for prior in ("gaussian", "gsm")]


def _damaged(clean: np.ndarray, missing: np.ndarray, sigma: float = 0) -> tuple[np.ndarray, dict]:
    # The mask uses seed 0, so the noise must not.
    image = add_noise(clean, sigma, seed=1) * ~missing
    return clean, {"image": image, "missing": missing} | ({"sigma": sigma} if sigma else {})


def measure(harness: Harness, folder: Path) -> str:
    """Return the tables."""
    four, big = [classic(folder, name) for name in FOUR], mosaic(folder)

    def scattered(method: Method, kept: float, sigma: float = 0) -> str:
        cases = (_damaged(p, random_missing(p.shape, kept), sigma) for p in four)
        return cell(harness.score(method, cases))

    methods = [*TUNED, *PAPER, PEER]
    rows = [[m.label, *(scattered(m, kept) for kept in (0.8, 0.5, 0.3))] for m in methods]
    timed = [SPEED_PEER, *methods] + [method.on_avx2() for method in TUNED + PAPER]
    times = harness.time(timed, **_damaged(big, random_missing(big.shape, 0.5))[1])
    rows = [row + time_cells(times, m) for row, m in zip(rows, methods, strict=True)]

    stripes = read(folder / "formats" / "geo" / "landsat7_slc_off_b4.tif")[100:, 100:] == 0
    names = ("barbara", "boat", "house")
    striped = [
        _damaged(p, stripes[: len(p), : len(p)]) for p in (classic(folder, n) for n in names)
    ]
    under_stripes = [
        [m.label, *(cell(harness.score(m, [case])) for case in striped)] for m in [*TUNED, GDAL]
    ]
    hard = [[m.label, scattered(m, 0.15), scattered(m, 0.2, 30)] for m in TUNED[:2]]
    return "\n".join(
        [
            table(["Four", "80 % kept", "50 % kept", "30 % kept", *TIME_HEADER], rows),
            table(["Landsat 7 stripes", *names], under_stripes),
            table(["Four", "15 % kept", "20 % kept, σ = 30"], hard),
        ]
    )
