"""Slides: what blank glass costs and changes, and how large the outputs are."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
import tifffile

import crfdask
from benchmarks import real_noise, scale
from benchmarks.protocol import COLOUR, SET12, add_noise, classic, psnr, read, table

SIDE, SIGMA = 8192, 10
SLIDES = ("CMU-1-Small-Region.svs", "hamamatsu_tritc.ndpi")
TISSUE, _GLASS = np.s_[1904:2896, 800:1296], np.s_[1360:2960, 0:480]
_NODATA = (42113, "s", 0, "0", True)


def mirrored(piece: np.ndarray, side: int) -> np.ndarray:
    """Fill a square with a piece of a slide and its mirror images."""
    return np.pad(piece, [(0, side - len(piece)), (0, side - piece.shape[1]), (0, 0)], "symmetric")


def _write_slide(path: Path, real: np.ndarray, surround: str | None, sigma: float) -> None:
    """Write a disc of tissue that covers a fifth of the slide, or else nothing but tissue."""
    pixels = mirrored(real[TISSUE], SIDE)
    y, x = np.ogrid[:SIDE, :SIDE]
    outside = (y - 0.45 * SIDE) ** 2 + (x - 0.55 * SIDE) ** 2 > 0.2 * SIDE**2 / np.pi
    if surround:
        pixels[outside] = mirrored(real[_GLASS], SIDE)[outside] if surround == "real glass" else 238
    for top in range(0, SIDE, 512):
        strip = pixels[top : top + 512]
        strip[...] = add_noise(strip, sigma, top).round().clip(1, 255)
    if surround == "nodata":
        pixels[outside] = 0
    tags = [_NODATA] * (surround == "nodata")
    tifffile.imwrite(path, pixels, tile=(256, 256), compression="zstd", extratags=tags)


def _times(folder: Path, scratch: Path) -> str:
    real, rows = tifffile.imread(folder / "formats" / "slide" / SLIDES[0]), []
    scale.measure("denoise", folder / "colour" / "kodim03.png", scratch / "warm.png")
    for sigma, surrounds in ((SIGMA, ("even glass", "real glass", "nodata")), (0, ("real glass",))):
        for surround in (None, *surrounds):
            _write_slide(scratch / "in.tif", real, surround, sigma)
            used = scale.measure("restore", scratch / "in.tif", scratch / "out.zarr", "--overwrite")
            if surround is None:
                full = used
            name = f"80 % {surround}" if surround else "All tissue"
            ratios = used.seconds / full.seconds, used.cpu_seconds / full.cpu_seconds
            rows.append((name, sigma, f"{used.seconds:.0f}", *(f"{r:.2f}" for r in ratios)))
    return table(("Slide", "Added σ", "Seconds", "× all tissue", "× its CPU time"), rows)


def _gains(noisy: np.ndarray, clean: np.ndarray, sigma: float | None) -> list[float]:
    """Return the dB gained by smoothing glass, and all that is blank, over solving everything."""
    noisy, axis = noisy.round().clip(0, 255).astype(np.uint8), -1 if noisy.ndim == 3 else None
    solved, *spared = (
        psnr(crfdask.denoise(noisy, sigma, channel_axis=axis, smooth_blanks=blanks), clean)
        for blanks in ("none", "glass", "all")
    )
    return [score - solved for score in spared]


def _quality(folder: Path) -> str:
    sets = {
        "Set12": [classic(folder, name) for name in SET12],
        "Four Kodak pictures": [read(folder / "colour" / f"{name}.png") for name in COLOUR],
    }
    gains = {
        f"{name}, σ = {sigma}": [_gains(add_noise(p, sigma), p, sigma) for p in pictures]
        for name, pictures in sets.items()
        for sigma in (15, 50)
    }
    gains["Six pairs with real noise"] = [_gains(*p[1:], None) for p in real_noise.pairs(folder)]
    rows = [
        (name, *(f"{one.mean():+.2f} ({one.min():+.2f})" for one in np.transpose(values)))
        for name, values in gains.items()
    ]
    return table(("dB against `none`: mean (worst)", "`glass`", "`all`"), rows)


def _sizes(folder: Path, scratch: Path) -> str:
    rows = []
    for name in SLIDES:
        source, store, cells = folder / "formats" / "slide" / name, scratch / "slide.zarr", []
        scale.measure("restore", source, store, "--overwrite")
        outs = [scratch / f"{compression}.tif" for compression in ("deflate", "zstd", "jpeg")]
        for out in outs:
            scale.measure("export", store, out, "--compression", out.stem, "--overwrite")
            cells.append(f"{out.stat().st_size / source.stat().st_size:.2f}")
        loss = psnr(tifffile.imread(outs[-1]), tifffile.imread(outs[0]))
        rows.append((name, f"{source.stat().st_size / 1e6:.1f}", *cells, f"{loss:.1f}"))
    return table(("Slide", "MB", "× deflate", "× zstd", "× jpeg", "JPEG's dB"), rows)


def measure(folder: Path) -> str:
    """Return the tables."""
    with tempfile.TemporaryDirectory() as name:
        return "\n".join([_times(folder, Path(name)), _quality(folder), _sizes(folder, Path(name))])
