"""Passes over whole planes between the group kernels."""

from __future__ import annotations

import numpy as np

from crfdask.kernels.compiler import entry_point


@entry_point
def average_patches(
    estimate: np.ndarray,
    target: np.ndarray,
    total: np.ndarray,
    weight_at_corner: np.ndarray,
    taper: np.ndarray,
    gain: np.float32,
    rows: np.ndarray,
) -> None:
    """Set the estimate to the weighted mean of the updated patches, and clear the sums.

    A pixel that no patch covers keeps its estimate. ``taper`` is one side of the separable
    window, and ``rows`` is two rows of scratch.
    """
    height, width = estimate.shape
    patch = len(taper)
    down, across = rows[0], rows[1]
    # Bottom up, so that a row of weights can be cleared as soon as it has been used.
    for y in range(height - 1, patch - 2, -1):
        for x in range(width):
            down[x] = across[x] = 0
        for t in range(patch):
            above, share = weight_at_corner[y - t], taper[t]
            for x in range(width):
                down[x] += share * above[x]
        for t in range(patch):
            shifted, share = across[t:], taper[t]
            for x in range(width - t):
                shifted[x] += share * down[x]
        out, aim, removed, used = estimate[y], target[y], total[y], weight_at_corner[y]
        for x in range(width):
            updated = aim[x] - gain * removed[x] / across[x]
            out[x] = updated if across[x] > 0 else out[x]
        for x in range(width):
            removed[x] = used[x] = 0


@entry_point
def blend(out: np.ndarray, first: np.ndarray, second: np.ndarray, share: np.float32) -> None:
    """Set the flat array ``out`` to ``first + share · (second − first)``."""
    for i in range(len(out)):
        out[i] = first[i] + share * (second[i] - first[i])
