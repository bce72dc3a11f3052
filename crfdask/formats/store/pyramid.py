"""Halving an image without letting missing pixels leak into their neighbours."""

from typing import Any

import numpy as np


def _corners(values: np.ndarray) -> list[np.ndarray]:
    """Return the four pixels of each 2 × 2 cell. An odd edge counts twice."""
    odd = [(0, 0)] * (values.ndim - 2) + [(0, length % 2) for length in values.shape[-2:]]
    if any(after for _, after in odd):
        values = np.pad(values, odd, mode="edge")
    return [values[..., row::2, column::2] for row in (0, 1) for column in (0, 1)]


def halve_flags(flags: np.ndarray, *, every: bool) -> np.ndarray:
    """Return where `every` pixel of a cell, or else any, is set."""
    a, b, c, d = _corners(flags)
    return a & b & c & d if every else a | b | c | d


def halve_alpha(alpha: np.ndarray) -> np.ndarray:
    """Return the mean alpha, which is zero only where the whole cell is."""
    mean = halve(alpha)
    return np.where(halve_flags(alpha != 0, every=False) & (mean == 0), alpha.dtype.type(1), mean)


def halve(
    values: np.ndarray, masked: np.ndarray | None = None, nodata: float | None = None
) -> np.ndarray:
    """Return the mean of the valid pixels in each 2 × 2 cell, or its first pixel if it has none."""
    invalid = np.zeros(values.shape, bool) if masked is None else masked.copy()
    if values.dtype.kind == "f":
        invalid |= ~np.isfinite(values)
    if nodata is not None:
        invalid |= values == nodata
    corners = _corners(values)
    if invalid.any():
        valid = _corners(~invalid)
        count = np.maximum(sum(flags.astype(np.uint8) for flags in valid), 1)
        mean = _mean([np.where(ok, c, 0) for c, ok in zip(corners, valid, strict=True)], count)
        first_valid = np.select(valid, corners, corners[0])
        mean = np.where(halve_flags(invalid, every=True), first_valid, mean)
    else:
        mean, first_valid = _mean(corners, 4), corners[0]
    return mean if nodata is None else np.where(mean == nodata, first_valid, mean)


def _mean(parts: list[np.ndarray], count: Any) -> np.ndarray:
    dtype = parts[0].dtype
    if dtype.kind == "f":
        # Dividing first keeps the largest values from overflowing.
        wide = np.promote_types(dtype, np.float32)
        return np.asarray(sum(part.astype(wide) / count for part in parts), dtype)
    if dtype.itemsize == 8:
        count = np.asarray(count, dtype)
        remainders = sum(part % count for part in parts)
        return sum(part // count for part in parts) + (remainders + count // 2) // count
    total = parts[0].astype(f"i{2 * dtype.itemsize}")
    for part in parts[1:]:
        total += part
    return ((total + count // 2) // count).astype(dtype)
