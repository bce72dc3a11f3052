"""Clean stacks and series."""

from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage, signal

from benchmarks.protocol import classic
from benchmarks.tuning_set import tuning_crops


def cells(seed: int, shape: tuple[int, ...] = (32, 128, 128)) -> np.ndarray:
    """Return something like a confocal stack: textured nuclei between thin membranes."""
    random = np.random.default_rng([seed, 500])
    bodies, texture = (
        ndimage.gaussian_filter(random.normal(size=shape), (width / 2, width, width), mode="wrap")
        for width in (9, 1.5)
    )
    bodies, texture = bodies / bodies.std(), texture / texture.std()
    light = 20 + (bodies > 0.6) * (110 + 30 * texture) + 150 * (np.abs(bodies + 0.3) < 0.08)
    return ndimage.gaussian_filter(light, (0.8, 0.9, 0.9)).clip(0, 255)


def panned(picture: np.ndarray, frames: int, side: int, speed: tuple[float, float]) -> np.ndarray:
    """Return a view that drifts over a picture by so many rows and columns in each frame."""
    moves = -np.arange(frames)[:, None] * speed
    return np.array([ndimage.shift(picture, m, mode="reflect")[:side, :side] for m in moves])


def moving(picture: np.ndarray) -> np.ndarray:
    """Return 24 frames of a 512 px picture: the view drifts, and a square crosses it fast."""
    series = panned(picture[128:384, 128:384], 24, 128, (0.6, 1.3))
    for time, frame in enumerate(series):
        frame[48:72, 4 * time : 4 * time + 24] = picture[300:324, 60:84]
    return series.clip(0, 255)


def blurred(stack: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """Blur a stack that goes on as its mirror image."""
    padded = np.pad(stack, [(side // 2,) * 2 for side in psf.shape], "symmetric")
    return signal.fftconvolve(padded, psf, "valid")


def reported(folder: Path) -> dict[str, np.ndarray]:
    """Return the three stacks of the benchmarks."""
    mri = tifffile.imread(folder / "stacks" / "mri.tif")[:, 48:176, 32:160].astype(float)
    return {"mri": mri, "cells": cells(0), "moving": moving(classic(folder, "barbara"))}


def tuning_stacks(folder: Path) -> list[np.ndarray]:
    """Return small stacks to tune on."""
    crops, random = tuning_crops(folder, 160), np.random.default_rng(0)

    def warped(crop: np.ndarray, size: float) -> np.ndarray:
        moves = ndimage.gaussian_filter(random.normal(size=(2, 10, 64, 64)), (0, 1.5, 8, 8))
        places = np.indices((64, 64))[:, None] + 48 + size * moves / moves.std()
        return ndimage.map_coordinates(crop, places, mode="reflect").clip(0, 255)

    speeds = {0: (1.6, 0.4), 5: (0.3, 2.4), 7: (0, 0), 1: (3.3, 1)}
    pans = [panned(crops[n][30:, 30:], 10, 64, speed).clip(0, 255) for n, speed in speeds.items()]
    thick = cells(2, (30, 64, 64))[::3]
    cuts = np.concatenate([stack[:2] for stack in (*pans, thick)])
    return [cells(1, (14, 64, 64)), *pans, warped(crops[2], 2.5), thick, cuts]
