"""Count the spots of a sample, and weigh whether they are faults or the picture's own points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crfdask.solver.evidence import LIKELY, Sign, sign, weakest
from crfdask.solver.image.tile import ImageKind
from crfdask.solver.noise.robust import robust_sigma
from crfdask.solver.operations.spots.detect import SpotSearch, noise_floor, sharp_over_soft

# Spots must stand out this far to count as found. Then fainter ones are mended too, if many are.
_SURE_SCORE, RARE_SCORE, _LEAST_SCORE = 12.0, 8.0, 4.5
_MANY = 2e-4  # Of the pixels.
LEAST_CLEAR = 3
"""So many clear faults make a finding. One or two may be the picture's own."""
_LEAST_WHOLE_SIGMA = 0.5  # Counts. Among whole numbers, a step of one must not stand out.
_SIGMAS_AT_TOP_TENTH = 2.5  # Gaussian noise has 1.6, so this counts only if its tails are long.
_LONG_TAIL = "the points grow rarer with their height, as glints and long-tailed noise do"
_STARS = "the points come in every degree of sharpness, as small stars do"
_PHOTONS = "the background is empty, so lone bright pixels are more likely single photons"


class Count(NamedTuple):
    """A band's noise, the signs of faults, the score from which to mend, and their share."""

    sigma: float
    signs: list[Sign]
    least_score: float = 0
    share: float = 0


def count_spots(planes: list[np.ndarray], kind: ImageKind) -> Count:
    """Measure the planes of one band."""
    sizes = np.concatenate([[], *map(noise_floor, planes)])
    sigma = 0.0
    if sizes.any():  # The second serves where most pixels are alike.
        sigma = max(robust_sigma(sizes), float(np.quantile(sizes, 0.9)) / _SIGMAS_AT_TOP_TENTH)
        sigma = at_least_rounding(sigma, kind)
    searches = [SpotSearch(plane, sigma) for plane in planes if sigma]
    scores = np.concatenate([[], *(search.spots(_SURE_SCORE / 2)[2] for search in searches)])
    sure, likely = int(np.sum(scores >= _SURE_SCORE)), len(scores)
    signs = [sign_of_count("clear_spots", sure, LEAST_CLEAR, "too few pixels stand out")]
    if sure < LEAST_CLEAR:
        return Count(sigma, signs)
    area = sum(np.count_nonzero(~np.isnan(plane)) for plane in planes)
    glow = np.concatenate([search.glows(_SURE_SCORE) for search in searches])
    signs += [
        sign("clear_among_likely", sure / likely, 0.3, 0.4, _LONG_TAIL),
        sign("share_of_pixels", likely / area, 0.03, 0.02, "so many points are the picture's own"),
        sign("sharp_over_soft", sharp_over_soft(glow), 1.4, 2.2, _STARS),
        sign_of_photons(planes),
    ]
    score = _LEAST_SCORE if sure > _MANY * area else RARE_SCORE
    return Count(sigma, signs, score, float(np.sum(scores >= score) / area))


def at_least_rounding(sigma: float, kind: ImageKind) -> float:
    """Return a sigma by which to judge the pixels of this type."""
    return sigma if np.dtype(kind.dtype).kind == "f" else max(sigma, _LEAST_WHOLE_SIGMA)


def sign_of_count(name: str, count: int, least: int, objection: str) -> Sign:
    """Weigh a count that settles the matter when it reaches the least."""
    return sign(name, count, least - 0.5, least, objection)


def of_one_sensor(counts: list[Count]) -> list[Count]:
    """Let the clearest band speak for the heights of all, since detail hides their height."""
    best = max((count.signs for count in counts), key=lambda signs: weakest(signs).support)
    if weakest(best).support < LIKELY:
        return counts
    heights = next(one for one in best if one.objection == _LONG_TAIL)
    return [
        count._replace(signs=[heights if s.objection == _LONG_TAIL else s for s in count.signs])
        for count in counts
    ]


def sign_of_photons(planes: Sequence[np.ndarray]) -> Sign:
    """Weigh the share of the lone peaks that have nothing but the darkest value beside them."""
    darkest = np.fmin.reduce([np.fmin.reduce(plane, axis=None) for plane in planes])
    at_darkest, beside = 0, 1
    for plane in planes:
        sides = plane[:-2, 1:-1], plane[2:, 1:-1], plane[1:-1, :-2], plane[1:-1, 2:]
        is_peak = np.logical_and.reduce([plane[1:-1, 1:-1] > side for side in sides])
        at_darkest += sum(int(np.count_nonzero(is_peak & (side == darkest))) for side in sides)
        beside += len(sides) * int(np.count_nonzero(is_peak))
    share = float(at_darkest / beside)
    return sign("share_at_darkest", share, 0.3, 0.1, _PHOTONS)
