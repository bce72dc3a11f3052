"""Count the spots of a sample, and weigh whether they are faults or the picture's own points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crfdask.solver.evidence import LIKELY, Sign, sign, weakest
from crfdask.solver.image.tile import ImageKind
from crfdask.solver.operations.spots.detect import find_spots, glows, noise_floor, sharp_over_soft

# Spots must stand out this far to count as found. Then fainter ones are mended too, if many are.
_SURE_SCORE, RARE_SCORE, _LEAST_SCORE = 12.0, 8.0, 4.5
_MANY = 2e-4  # Of the pixels.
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
    # The second serves where most pixels are alike.
    sigma = max(1.48 * np.median(sizes), np.quantile(sizes, 0.9) / 2.5) if sizes.any() else 0
    sigma = float(max(sigma, 0.5 * (np.dtype(kind.dtype).kind != "f"))) * bool(sizes.any())
    scores = np.concatenate(
        [[], *(find_spots(p, sigma, _SURE_SCORE / 2)[2] for p in planes if sigma)]
    )
    sure, likely = int(np.sum(scores >= _SURE_SCORE)), len(scores)
    signs = [sign("clear_spots", sure, 2.5, 3, "too few pixels stand out")]
    if sure < 3:
        return Count(sigma, signs)
    area = sum(int(np.sum(~np.isnan(plane))) for plane in planes)
    glow = np.concatenate([glows(plane, sigma, _SURE_SCORE) for plane in planes])
    signs += [
        sign("clear_among_likely", sure / likely, 0.3, 0.4, _LONG_TAIL),
        sign("share_of_pixels", likely / area, 0.03, 0.02, "so many points are the picture's own"),
        sign("sharp_over_soft", sharp_over_soft(glow), 1.4, 2.2, _STARS),
        sign_of_photons(planes),
    ]
    score = _LEAST_SCORE if sure > _MANY * area else RARE_SCORE
    return Count(sigma, signs, score, float(np.sum(scores >= score) / area))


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
    beside = [np.empty(0, bool)]
    for plane in planes:
        sides = np.array([plane[:-2, 1:-1], plane[2:, 1:-1], plane[1:-1, :-2], plane[1:-1, 2:]])
        beside.append((sides[:, plane[1:-1, 1:-1] > sides.max(axis=0)] == darkest).ravel())
    share = float(np.mean(np.concatenate([[False], *beside])))
    return sign("share_at_darkest", share, 0.3, 0.1, _PHOTONS)
