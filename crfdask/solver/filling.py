"""Smooth stand-ins for unknown pixels, so that patches beside them can be formed."""

from __future__ import annotations

import numpy as np

from crfdask.kernels.images import grow_known


def extend_known(bands: np.ndarray, distance: int) -> None:
    """Replace, in place, each NaN within ``distance`` of a known pixel. The rest stay NaN."""
    scratch = np.empty(bands.shape[1:], np.float32)
    for plane in bands:
        if np.isnan(plane).any():
            source, out = plane, scratch
            for _ in range(distance):
                grow_known(out, source)
                source, out = out, source
            plane[...] = source
    if len(bands) > 1:
        # A band that is absent where others are known must not hide them from the rotation.
        absent = np.isnan(bands)
        bands[absent & ~absent.all(axis=0)] = 0
