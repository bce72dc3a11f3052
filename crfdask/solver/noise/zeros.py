"""Tell gaps that hold zero, with no tag to say so, from dark pixels."""

from collections.abc import Sequence

import numpy as np

from crfdask.solver.image.sample import once
from crfdask.solver.image.tile import ImageKind, Tile

_LEAST_EDGE = 100


@once
def zero_is_gap(sample: Sequence[Tile], kind: ImageKind) -> bool:
    """Tell whether the zeros lie in runs, and far further from their neighbours than noise goes."""
    if kind.nodata is not None:
        return False
    beside, steps, zeros, joined, edges = [], [], 0, 0, 0
    for tile in sample:
        if not (is_zero := tile.pixels == 0).any():
            continue
        has_twin = np.zeros_like(is_zero)
        for turn in (np.asarray, lambda array: array.swapaxes(1, 2)):
            zero, pixels, twin = turn(is_zero), turn(tile.pixels), turn(has_twin)
            twin[:, 1:-1] |= zero[:, :-2] & zero[:, 1:-1] & zero[:, 2:]
            edge = zero[:, :-2] & ~zero[:, 1:-1]
            edges += int(edge.sum())
            edge &= ~zero[:, 2:]
            beside.append(pixels[:, 1:-1][edge].astype(float))
            steps.append(pixels[:, 2:][edge].astype(float))
        zeros, joined = zeros + int(is_zero.sum()), joined + int(has_twin.sum())
    values, further = (np.concatenate([[], *part]) for part in (beside, steps))
    known = np.isfinite(values) & np.isfinite(further)
    # Single photons also stand out from runs of zeros, but alone.
    if known.sum() < max(_LEAST_EDGE, 0.8 * edges) or joined < 0.8 * zeros:
        return False
    values, further = values[known], further[known]
    usual_step = np.quantile(np.abs(further / 2 - values / 2), 0.6) * 2
    if (values == np.rint(values)).all():
        usual_step = max(usual_step, 1)
    return bool(np.median(np.abs(values)) / 3 > usual_step)
