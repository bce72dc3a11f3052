"""Noise that JPEG hides.

Compression rounds a camera's noise away in flat areas, where noise is measured, and keeps it
wherever there is detail. What is kept is about as large as the steps of the rounding.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.noise.model import BLOCK, OPPONENT

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_COARSEST = ([0, 1, 1, 0, 2], [1, 0, 1, 2, 0])
_STEPS = np.arange(3, 41)
_MOST_BLOCKS = 4000
_LEAST_COUNT = 60
# At quality 75 the coarsest steps are about 6, and these sigmas suit brightness and colour.
_USUAL_STEP, _USUAL_SIGMAS = 6, np.array([13.0, 19.0])
# A sound JPEG looks the same as a noisy one, so the change is capped: its RMS, in grey levels.
_MOST_CHANGE = 3.7


def hidden_noise(sample: Sequence[Tile], kind: ImageKind) -> tuple[float, ...]:
    """Return the sigmas to assume in brightness and in colour, if the pixels were once a JPEG."""
    if kind.bands not in (1, 3, 4):
        return ()
    tiles = [t.pixels[:3] for t in sample if min(t.pixels.shape[1:]) >= 3 * BLOCK]
    if not tiles or not all(map(_holds_bytes, tiles)):
        return ()
    tiles = [tile.astype(np.float32) for tile in tiles]
    greys = [np.einsum("b,byx->yx", _LUMA, t) if len(t) == 3 else t[0] for t in tiles]
    # A crop moves the blocks.
    corners = [(0, 0)] * len(greys), [_block_corner(grey) for grey in greys]
    step = next(filter(None, (_step(_spectra(greys, at)) for at in corners)), 0)
    if not step:
        return ()
    mixing = OPPONENT if len(tiles[0]) == 3 else np.ones((1, 1))
    sigmas = _USUAL_SIGMAS * min(step / _USUAL_STEP, 1.5) ** 0.75
    sigmas = sigmas[[0, 1, 1]] if len(mixing) == 3 else sigmas[:1] / np.sqrt(3)
    power = [
        _spectra([np.einsum("b,byx->yx", row, tile) for tile in tiles], [(4, 4)] * len(tiles)) ** 2
        for row in mixing.astype(np.float32)
    ]
    for _ in range(20):
        if np.mean(list(map(_removed_power, power, sigmas))) <= _MOST_CHANGE**2:
            break
        sigmas = sigmas * 0.95
    return tuple(round(float(sigma), 2) for sigma in sigmas[:2])


def _holds_bytes(pixels: np.ndarray) -> bool:
    some = pixels[:, ::7, ::7]
    return bool(pixels.min() >= 0 and pixels.max() <= 255 and (some == np.rint(some)).all())


def _block_corner(grey: np.ndarray) -> tuple[int, int]:
    """Return where the blocks begin, to judge by the small steps at their edges."""

    def first(plane: np.ndarray) -> int:
        steps = np.minimum(np.abs(np.diff(plane, axis=0)), 4).mean(axis=1)
        return (1 + int(np.argmax([steps[at::BLOCK].mean() for at in range(BLOCK)]))) % BLOCK

    return first(grey), first(grey.T)


def _spectra(planes: Sequence[np.ndarray], corners: Sequence[tuple[int, int]]) -> np.ndarray:
    """Return the DCTs of a bounded number of blocks, as (block, 8, 8)."""
    every = 1 + 2 * (sum(plane.size for plane in planes) // (2 * _MOST_BLOCKS * BLOCK**2))
    parts = []
    for plane, (top, left) in zip(planes, corners, strict=True):
        rows, columns = (len(plane) - top) // BLOCK, (plane.shape[1] - left) // BLOCK
        whole = plane[top : top + rows * BLOCK, left : left + columns * BLOCK]
        down, across = np.divmod(np.arange(0, rows * columns, every), columns)
        parts.append(whole.reshape(rows, BLOCK, columns, BLOCK)[down, :, across])
    return fft.dctn(np.concatenate(parts), axes=(1, 2), norm="ortho")


def _step(spectra: np.ndarray) -> float:
    """Return the usual step on whose multiples the coarsest coefficients lie, or 0."""
    found = []
    for values in np.abs(spectra[:, *_COARSEST].T):
        phases = np.outer(1 / _STEPS, values[values > 1.5]).astype(np.float32)
        counts = (phases > 0.5).sum(axis=1)  # Nought is a multiple of any step.
        fit = np.sum(np.cos(2 * np.pi * phases), axis=1, where=phases > 0.5)
        fit = np.where(counts < _LEAST_COUNT, 0, fit / np.maximum(counts, 1))
        best = np.argmax(fit)
        multiples = np.bincount(np.rint(phases[best]).astype(int))[1:]
        is_clear = fit[best] > max(0.35, 4 / np.sqrt(max(counts[best], 1)))
        if is_clear and (multiples[:3] > 2).sum() == 3:
            found.append(_STEPS[best])
    return float(np.mean(found)) if len(found) >= 4 else 0


def _removed_power(power: np.ndarray, sigma: float) -> float:
    """Predict the mean square of what denoising at this sigma takes from these blocks."""
    detail = power.reshape(len(power), -1)[:, 1:]
    return float(np.mean(detail / (1 + detail / np.float32(4 * sigma**2)) ** 2))
