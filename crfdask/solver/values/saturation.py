"""Keep integer results within the sensor's range, and saturated pixels saturated."""

from collections.abc import Sequence

import numpy as np

from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import FILLED, MISSING, ImageKind, Tile

# A file need not declare these depths: they show where nothing nearby exceeds their top value.
_USUAL_BITS = (10, 12, 14)
REACH = 8
# Noise seldom takes a pixel further than this many sigmas.
_NOISE_REACH = 4


def keep_range(
    before: Tile, after: Tile, region: Region, kind: ImageKind, sigmas: Sequence[float]
) -> None:
    """Mend in place a restored core, given the tile that it was made from."""
    if before.pixels.dtype.kind == "f":
        return
    largest = int(kind.top)
    undeclared = [] if kind.bits else [2**bits - 1 for bits in _USUAL_BITS if 2**bits < largest]
    wider = region.widened(REACH + 3, before.pixels.shape)
    before, core = before.crop(*wider.core), region.within(wider).core
    unknown, made_up = before.unknown(kind.nodata), after.flagged(FILLED | MISSING)
    for band, (result, sigma) in enumerate(zip(after.pixels, sigmas, strict=True)):
        pixels = np.where(unknown[band], 0, before.pixels[band])
        if kind.bits:  # A value above the depth is a marker, or shows that the header is wrong.
            top = largest - (kind.nodata == largest)
            is_bound = (pixels[core] <= top) | after.flagged(FILLED)[band]
            np.copyto(result, top, where=(result > top) & (result != kind.nodata) & is_bound)
        for top in (*undeclared, largest):
            if not (at_top := pixels == top).any():
                continue
            tolerance = _NOISE_REACH * sigma
            if top != largest:
                # One pixel may hit the value by chance, and deblurring must still sharpen it.
                is_limit = _nearby(pixels, REACH) == top
                is_sure = _nearby(_with_a_twin(at_top), REACH - 1)[core]
                is_sure |= result <= top + tolerance
                np.copyto(
                    result,
                    top,
                    where=is_limit[core] & is_sure & (result > top) & (result != kind.nodata),
                )
                at_top &= is_limit
            kept = _saturated(pixels, at_top, top - tolerance)[core] & ~made_up[band]
            np.copyto(result, top, where=kept & (result < top))


def _saturated(pixels: np.ndarray, at_top: np.ndarray, within_noise: float) -> np.ndarray:
    """Of the pixels at the top value, return those that noise did not lift there."""
    plateau = _nearby(~_nearby(~at_top, 1), 2)
    stands_out = _nearby(np.where(at_top, 0, pixels), 1) < within_noise
    return at_top & (plateau | stands_out)


def _with_a_twin(mask: np.ndarray) -> np.ndarray:
    twins = np.zeros_like(mask)
    twins[1:] = mask[1:] & mask[:-1]
    twins[:, 1:] |= mask[:, 1:] & mask[:, :-1]
    return twins


def _nearby(plane: np.ndarray, radius: int) -> np.ndarray:
    """Return the largest value within a distance of each pixel."""
    for _ in range(2):
        plane, done = plane.copy(order="K"), 0
        while (step := min(done + 1, radius - done)) > 0:
            before = plane.copy(order="K")
            np.maximum(plane[step:], before[:-step], out=plane[step:])
            np.maximum(plane[:-step], before[step:], out=plane[:-step])
            done += step
        plane = plane.T
    return plane
