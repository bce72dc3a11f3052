"""Deconvolution of widefield stacks beside Richardson–Lucy: gain, time, seams and memory."""

import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

import crfdask
from benchmarks import blurs, scale
from benchmarks.damage import gain
from benchmarks.protocol import table

_ITERATIONS = 200
_CASES = {
    "Peak 2000": (2000, {}),
    "Peak 100": (100, {}),
    "Peak 2000, made with `na=1.3, spherical=1`": (2000, {"na": 1.3, "spherical": 1}),
}


def gains() -> str:
    """Richardson–Lucy is stopped at its best iteration, which no user can know."""
    psf, rows = blurs.widefield_psf(), []
    for label, (peak, optics) in _CASES.items():
        counts, light = blurs.widefield(0, peak, blurs.widefield_psf(**optics))
        peer, peer_seconds, started = -np.inf, 0.0, time.process_time()
        for estimate in blurs.richardson_lucy(counts, psf, _ITERATIONS):
            peer_seconds += time.process_time() - started
            peer, started = max(peer, gain(estimate, counts, light)), time.process_time()
        crfdask.deblur(counts[:8, :64, :64], "gaussian:1,1,1")  # Loads the kernels.
        started = time.process_time()
        result = crfdask.deblur(counts, psf, workers=1)
        ratio = (time.process_time() - started) / peer_seconds
        figures = peer, gain(result, counts, light), result.sum() / light.sum(), ratio
        rows.append([label, *(f"{x:.2f}" for x in figures), np.count_nonzero(result < 0)])
    header = ["Gain in dB", "Richardson–Lucy", "`deblur`", "Light ÷ the truth's"]
    return table([*header, f"CPU time ÷ {_ITERATIONS} iterations", "Negative voxels"], rows)


def tiles() -> str:
    """A stack large enough for one tile to have its halo all round needs as much as any larger."""
    psf, (counts, light) = blurs.widefield_psf(), blurs.widefield(0, 2000, shape=(32, 96, 384))
    whole, tiled = (crfdask.deblur(counts, psf, tile=side) for side in (384, 128))
    seams = np.std(whole - tiled) / np.std(whole - light)
    with tempfile.TemporaryDirectory() as scratch:
        source, kernel, out = (Path(scratch, name) for name in ("in.tif", "psf.npy", "out.zarr"))
        np.save(kernel, psf)
        block = np.tile(counts[:, :, :96].astype(np.uint16), (2, 1, 1))
        arguments = "deblur", source, out, "--psf", kernel, "--workers", 1, "--memory", "4GiB"
        plans = {}
        for side in (2048, 576):
            stack = np.pad(block, [(0, 0), (0, side - 96), (0, side - 96)], "symmetric")
            tifffile.imwrite(source, stack, tile=(256, 256), metadata={"axes": "ZYX"})
            plans[side] = scale.measure(*arguments, "--dry-run", "--json").summary
        usage = scale.measure(*arguments, "--tile", plans[2048]["tile"], "--json")
    rows = [
        ["Tiled − whole, as a share of the error", f"{seams:.3f}"],
        ["Tiles that 64×2048×2048 gets with 4 GiB", f"{plans[2048]['tile']} px"],
        ["64×576×576 in such tiles, one worker, all processes", usage],
    ]
    return table(["With a PSF of 31×63×63", "Measured"], rows)


def measure(folder: Path) -> str:
    """Return the tables."""
    return "\n".join([gains(), tiles()])
