"""Estimate a noise model from a sample of an image."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from crfdask.solver.noise.model import NoiseModel
from crfdask.solver.tile import ImageKind, Tile


def estimate_noise_model(sample: Sequence[Tile], kind: ImageKind) -> NoiseModel:
    """Estimate white noise from the finest diagonal detail of the known pixels."""
    details: list[list[np.ndarray]] = [[] for _ in range(kind.bands)]
    for tile in sample:
        pixels = np.where(tile.unknown(kind.nodata), np.nan, tile.pixels.astype(float))
        for band, plane in zip(details, pixels, strict=True):
            detail = np.diff(np.diff(plane, 2, axis=0), 2, axis=1) / 6
            band.append(np.abs(detail[np.isfinite(detail)]))
    joined = [np.concatenate(band) for band in details]
    return NoiseModel(tuple(float(np.median(d) / 0.6745) if d.size else 0.0 for d in joined))
