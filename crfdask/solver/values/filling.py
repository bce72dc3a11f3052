"""Stand-ins for unknown pixels, so that patches beside them can be formed."""

import numpy as np

from crfdask.kernels.images import grow_known, mirror_into_gaps, relax_unknown

_RELAXATIONS = 4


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


def mirror_known(bands: np.ndarray, distance: int) -> None:
    """Do as `extend_known`, but mirror what is nearest: a smooth stand-in would hide the noise."""
    if np.isnan(bands).any():
        known = bands.copy()
        extend_known(bands, distance)
        for out, plane in zip(bands, known, strict=True):
            mirror_into_gaps(out, plane, (distance + 1) // 2)


def smooth_fill(plane: np.ndarray, origin: tuple[int, int], levels: int) -> np.ndarray:
    """Return a plane with its NaNs filled coarse to fine, from up to about 2**levels away.

    The coarse grids are anchored to the whole image, of which ``origin`` is the plane's corner.
    """
    unknown = np.isnan(plane)
    if levels == 0 or unknown.all() or not unknown.any():
        return plane
    before = [start % 2 for start in origin]
    edges = [(first, (first + size) % 2) for first, size in zip(before, plane.shape, strict=True)]
    even = np.pad(plane, edges, constant_values=np.nan)
    quarters = [even[y::2, x::2] for y in (0, 1) for x in (0, 1)]
    count = sum((~np.isnan(quarter)).astype(np.float32) for quarter in quarters)
    with np.errstate(invalid="ignore"):
        coarse = np.divide(sum(np.nan_to_num(quarter) for quarter in quarters), count)
    coarse = smooth_fill(coarse, (origin[0] // 2, origin[1] // 2), levels - 1)
    extend_known(coarse[None], 1)
    doubled = coarse.repeat(2, axis=0).repeat(2, axis=1)
    doubled = doubled[before[0] :, before[1] :][: plane.shape[0], : plane.shape[1]]
    filled = np.where(unknown, doubled, plane)
    scratch = np.empty_like(filled)
    for _ in range(_RELAXATIONS):
        relax_unknown(scratch, filled, plane)
        filled, scratch = scratch, filled
    return filled


def smooth_fill_reach(levels: int) -> int:
    """Return how far one known pixel can affect `smooth_fill`."""
    return int((_RELAXATIONS + 4) * 2**levels)
