"""What a sensor's numbers lose of the light: by rounding, and by saturation."""

import math
from collections.abc import Sequence

import numpy as np

from crfdask.solver.image.tile import ImageKind, Tile

_USUAL_TOPS = (2**8 - 1, 2**10 - 1, 2**12 - 1, 2**14 - 1)  # Depths that a file need not declare.
_PLATEAU = 9  # So many pixels with exactly the highest value show that it is a limit.


def rounding_sigma(kind: ImageKind) -> float:
    """Return the noise, in the image's units, that rounding to whole numbers adds."""
    return 0.0 if np.dtype(kind.dtype).kind == "f" else 12**-0.5


def saturated_value(kind: ImageKind, sample: Sequence[Tile]) -> float:
    """Return the value of a saturated pixel, or infinity."""
    parts = [tile.pixels[~tile.unknown(kind.nodata)] for tile in sample]
    highest = max((float(part.max()) for part in parts if part.size), default=math.inf)
    is_clipped = sum(np.count_nonzero(part == highest) for part in parts) >= _PLATEAU
    if np.dtype(kind.dtype).kind == "f":
        return highest if is_clipped else math.inf
    return highest if is_clipped and highest in _USUAL_TOPS else float(kind.top)
