"""What a user waits for: `restore` on a slide from start to exit, and where that time goes."""

from __future__ import annotations

import logging
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile

import crfdask
from benchmarks import detail, scale, slides, stack_scenes
from benchmarks.damage import detailed
from benchmarks.harness import AVX2, SPEED_PEER, Harness, Method
from benchmarks.protocol import COLOUR, add_noise, mosaic, psnr, read, table

SIDE = 6144
# The noise that is added, and how the tiles are stored.
_TILES = {
    "JPEG, quality 95": (0, {"compression": "jpeg", "compressionargs": {"level": 95}}),
    "JPEG, quality 75": (0, {"compression": "jpeg", "compressionargs": {"level": 75}}),
    "Lossless, σ = 8 added": (8, {"compression": "zstd"}),
}
# A sampled stack belongs to the first part that has one of its frames.
_PARTS = {
    "Starting Python": ("_find_and_load",),
    "Finding the damage": ("survey (",),
    "The pyramid": ("build_block (",),
    "Reading": ("read_box (",),
    "Compressing and writing": ("write_tile (", "mark ("),
    "Looking for blank glass": ("look (",),
    "Whitening, or JPEG's limits": ("whitened (", "limits.py", "quantisation.py"),
    "Solving: matching": ("match (",),
    "Solving: fitting and updating": ("fit_and_update (",),
    "Solving: the rest": ("solve (",),
    "Converting pixels, keeping their range and light": ("restore_window (",),
    "Dask, and all else": ("",),
}


def _shares(arguments: list[str], scratch: Path) -> dict[str, float]:
    """Run a command under a sampling profiler, and return each part's share of its CPU time."""
    spy, profile = Path(sys.executable).with_name("py-spy"), scratch / "profile.txt"
    options = "--subprocesses", "--nonblocking", "--format", "raw", "--output", profile
    command = [spy, "record", *options, "--", *scale.COMMAND, *arguments]
    subprocess.run(command, check=True, capture_output=True)
    counts: Counter[str] = Counter()
    for line in profile.read_text().splitlines():
        stack, _, count = line.rpartition(" ")
        counts[next(p for p, marks in _PARTS.items() if any(m in stack for m in marks))] += int(
            count
        )
    return {part: counts[part] / counts.total() for part in _PARTS}


def _slide(harness: Harness, folder: Path, scratch: Path) -> str:
    real = tifffile.imread(folder / "formats" / "slide" / slides.SLIDES[0])
    tissue, source = slides.mirrored(real[slides.TISSUE], SIDE), scratch / "slide.tif"
    noisy, options = add_noise(mosaic(folder), 30), ["--overwrite", "--workers", "1"]
    arguments = ["restore", str(source), str(scratch / "out.zarr"), *options]
    rows, shares = [], []
    for name, (sigma, how) in _TILES.items():
        pixels = add_noise(tissue, sigma).round().clip(0, 255).astype(np.uint8)
        tifffile.imwrite(source, pixels[:1024, :1024], tile=(256, 256), **how)
        scale.measure(*arguments)  # Compiles the kernels.
        tifffile.imwrite(source, pixels, tile=(256, 256), **how)
        peer = harness.time([SPEED_PEER], image=noisy, sigma=30)[SPEED_PEER.label]
        usage = scale.measure(*arguments)
        cpu = usage.cpu_seconds / SIDE**2 * 1e6
        rows.append([name, f"{usage.seconds:.1f}", f"{cpu:.2f}", f"{cpu / peer:.2f}"])
        shares.append(_shares(arguments, scratch))
    header = ["Tiles", "Seconds to exit", "CPU s per megapixel", "× the speed peer"]
    parts = [[part, *(f"{100 * one[part]:.0f}" for one in shares)] for part in _PARTS]
    return f"{table(header, rows)}\n{table(['% of the CPU time', *_TILES], parts)}"


def _stack(harness: Harness) -> str:
    """Time one stack across its planes and plane by plane."""
    noisy = add_noise(stack_scenes.cells(0, (32, 256, 256)), 25)
    methods = [
        Method(str(axis), "crfdask", {"operation": "denoise", "stack_axis": axis}, "avx2")
        for axis in (0, None)
    ]
    times = [[harness.timed(m, image=noisy, sigma=25)[1] for m in methods] for _ in range(3)]
    across, alone = np.min(times, axis=0)
    row = ["32×256×256, σ = 25", f"{alone:.2f}", f"{across:.2f}", f"{across / alone:.2f}"]
    return table(["Stack", "Plane by plane, s", "Across, s", "Ratio"], [row])


def _stages(folder: Path) -> str:
    """Compare the default with all of `balanced`'s stages, which naming its prior asks for."""
    pictures = {name: truth for name, _, truth in list(detail.cases(folder))[:8]}
    pictures |= {name: detailed(read(folder / "colour" / f"{name}.png"), 0)[1] for name in COLOUR}
    rows = []
    crfdask.denoise(add_noise(pictures[COLOUR[0]], 10), channel_axis=-1)  # Loads the kernels.
    for sigma in (2, 5, 10):
        changes, seconds = [], np.zeros(2)
        for clean in pictures.values():
            clean = slides.mirrored(np.atleast_3d(clean), 512).squeeze()
            noisy, scores = add_noise(clean, sigma), []
            options = {"channel_axis": -1 if clean.ndim == 3 else None, "workers": 1}
            noise = crfdask.estimate_noise(noisy, channel_axis=options["channel_axis"])
            for number, prior in enumerate((None, "gsm")):
                started = time.process_time()
                scores.append(psnr(crfdask.denoise(noisy, noise, prior=prior, **options), clean))
                seconds[number] += time.process_time() - started
            changes.append(scores[0] - scores[1])
        cells = f"{np.mean(changes):+.2f}", f"{min(changes):+.2f}", f"{seconds[0] / seconds[1]:.2f}"
        rows.append([f"σ = {sigma}", *cells])
    return table(["The default against three stages", "Mean, dB", "Worst", "× the time"], rows)


def measure(harness: Harness, folder: Path) -> str:
    """Return the tables."""
    logging.getLogger("crfdask").setLevel(logging.ERROR)
    stages = _stages(folder)
    with tempfile.TemporaryDirectory() as name, mock.patch.dict(os.environ, AVX2):
        return "\n".join([_slide(harness, folder, Path(name)), _stack(harness), stages])
