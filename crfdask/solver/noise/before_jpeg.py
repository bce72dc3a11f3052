"""Whether a JPEG's original held noise, to judge by the coefficients that the file has kept."""

from collections.abc import Sequence

import numpy as np

from crfdask.solver.evidence import FOUND, chance
from crfdask.solver.image.quantisation import ORDERS, YCBCR, mixed
from crfdask.solver.image.sample import once
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.noise.estimate import NoiseReading

_MOST_BLOCKS = 20_000
_LEAST_BLOCKS = 30
# In grey levels: decoding moves a coefficient by 0.3, which hides any finer step.
_CLEAR_STEP = 3
_ON_STEPS = 0.7  # The least share within a quarter step of a multiple. Chance gives a half.
# The log-odds of noise: at first, for colour, and for a quality at which noise is rounded away.
# They were fitted for the best PSNR on camera pairs, and on sound and noisy pictures as JPEGs.
_PRIOR, _COLOUR, _HIDES = 1.1, 2.3, 1.3
# And for each unit of the logarithms of: the spread of fine detail from block to block, the
# coarse detail of calm blocks, and how far that of the busy ones exceeds it.
_PER_SPREAD, _PER_CALM, _PER_CONTRAST = -11.9, -0.6, 2.9
_FLOOR = 0.5  # A power, in grey levels squared, that counts as none.
_SURE = 0.15  # A share this near to 0 or 1 is not worth a second pass of the solver.
# Measured beyond doubt, a sigma starts to count by itself at the first, and decides at the second.
_LOUD_SIGMAS = (4, 7)


@once
def coefficients(sample: Sequence[Tile], kind: ImageKind) -> np.ndarray | None:
    """Return the first component's (coefficient, block) in steps, if the file's steps apply.

    They do not to single bands of a colour image, nor after an operation has changed the pixels.
    """
    quantisation = kind.quantisation
    if quantisation is None or len(quantisation.steps) != kind.bands or not sample:
        return None
    parts, are_clipped = [], []
    for tile in sample:
        bands, blocks = tile.floats(kind.nodata), quantisation.blocks(0, tile.origin)
        first = mixed(YCBCR[:1], bands)[0] if quantisation.is_ycbcr else bands[0]
        parts.append(blocks.of(first, np.nan).reshape(len(ORDERS), -1))
        at_limit = ((bands == 0) | (bands == 255)).any(axis=0).astype(np.float32)
        are_clipped.append(blocks.of(at_limit)[0].ravel() > 0)
    values, is_clipped = np.hstack(parts), np.hstack(are_clipped)
    whole = np.flatnonzero(~np.isnan(values[0]))
    whole = whole[:: 1 + len(whole) // _MOST_BLOCKS]
    is_clear = (np.array(quantisation.steps[0]) >= _CLEAR_STEP) & (ORDERS > 0)
    telling = values[is_clear][:, whole[~is_clipped[whole]]]
    telling = telling[np.abs(telling) > 0.25]
    if len(telling) > _LEAST_BLOCKS and np.mean(abs(telling - telling.round()) < 0.25) < _ON_STEPS:
        return None
    return values[:, whole].round()


def noise_share(rounded: np.ndarray, steps: Sequence[int], reading: NoiseReading) -> float:
    """Return how far to trust the measured noise, from 0 to 1, given what `coefficients` found.

    Noise puts much the same fine power into every block that holds any, and a scene does not.
    """
    noise, share = reading.supported, 0.0
    power = (rounded[:, np.count_nonzero(rounded[1:], axis=0) >= 2].T * steps) ** 2
    if len(power) >= _LEAST_BLOCKS:
        fine, coarse = (
            np.log(power[:, orders].mean(axis=1) + _FLOOR) / 2
            for orders in (ORDERS >= 2, (ORDERS == 1) | (ORDERS == 2))
        )
        calm, busy = np.quantile(coarse, [0.25, 0.9])
        odds = _PRIOR + _COLOUR * (len(noise.band_sigmas) == 3) + _HIDES * bool(noise.hidden)
        odds += _PER_SPREAD * fine.std() + _PER_CALM * calm + _PER_CONTRAST * (busy - calm)
        share = chance(odds)
    if all(one.outcome == FOUND for one in reading.evidence):
        share = max(share, float(np.interp(noise.sigma, _LOUD_SIGMAS, (0, 1))))
    return round(share) if min(share, 1 - share) < _SURE else round(share, 2)
