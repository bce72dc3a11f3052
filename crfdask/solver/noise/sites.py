"""The noise of a raw colour mosaic: one sensor, so one curve for all four sites.

Each site alone samples the scene too coarsely, and its detail looks like white noise. Patches of
all four still have directions, such as one green against the other, that hold little else.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from crfdask.solver.evidence import FOUND, GENTLE, Evidence, figures
from crfdask.solver.image.mosaic import SITES
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.noise.curve import Points, fit_curve, intensity_bins
from crfdask.solver.noise.model import NoiseModel
from crfdask.stored import as_tuples

_SIDE = 4  # Of a patch, in pixels of one site.
_WANTED, _LEAST_PATCHES = 20_000, 400
_QUIET = 10  # Of the 64 directions.
_CALM_SHARE, _LEAST_CALM = 0.15, 24
_SURE_SHARE = 0.6  # A level of which less is flat across the quiet directions is a doubt.


def noise_of_sites(sample: Sequence[Tile], kind: ImageKind) -> tuple[NoiseModel, Evidence] | None:
    """Return the noise of four sites and its evidence, unless the sample is too small or blank."""
    patches = _patches(sample, kind)
    if len(patches) < _LEAST_PATCHES:
        return None
    means = patches.mean(axis=2)
    detail = (patches - means[..., None]).reshape(len(patches), -1)
    unit = float(np.median(np.abs(detail).max(axis=1)))
    detail /= unit
    shapes = detail / np.linalg.norm(detail, axis=1, keepdims=True)
    # The first directions are the sites' means, which were taken out.
    directions = np.linalg.eigh(np.einsum("na,nb->ab", shapes, shapes))[1][:, SITES:]
    power = np.einsum("na,ab->nb", detail, directions) ** 2
    quiet, louder = power[:, :_QUIET].mean(axis=1), power[:, _QUIET : 2 * _QUIET].mean(axis=1)
    busy = power[:, 2 * _QUIET :].mean(axis=1)
    weights = np.square(directions[:, :_QUIET]).reshape(SITES, -1).sum(axis=1) / _QUIET
    intensity, rows, shares = means @ weights / unit, [], []
    for members in intensity_bins(intensity, np.ones(len(quiet), bool), 100):
        count = max(int(_CALM_SHARE * len(members)), _LEAST_CALM)
        calm = members[np.argsort(busy[members], kind="stable")[:count]]
        # What the next directions have more of is detail, and about half as much is in these.
        rise = max(float(louder[calm].mean() / quiet[calm].mean()), 1)
        shares.append(1 / np.sqrt(rise))
        error = np.hypot(np.sqrt(4 / (_QUIET * count)), np.log(rise))
        rows.append((intensity[calm].mean(), quiet[calm].mean() * shares[-1], error))
    curve = fit_curve(Points(*np.transpose(rows)), means.min() / unit, means.max() / unit)
    typical, share = curve.at(intensity).mean(), float(np.max(shares))
    knots, distinct = np.unique(curve.intensity * unit, return_index=True)
    table = as_tuples(np.c_[knots, np.sqrt(curve.variance[distinct] / typical).round(4)])
    model = NoiseModel((unit * float(np.sqrt(typical)),) * SITES, (table,) * SITES)
    outcome, reason = FOUND, "the sites differ by even noise where the picture is calm"
    if share < _SURE_SHARE:
        outcome, reason = GENTLE, "fine detail fills even the calmest places of the mosaic"
    measured = figures([("sigma_supported", model.sigma), ("noise_share", share)])
    return model, Evidence("noise", outcome, round(share, 2), reason, measured)


def _patches(sample: Sequence[Tile], kind: ImageKind) -> np.ndarray:
    """Return patches that are whole and neither blank nor clipped, as (patch, site, pixel)."""
    tiles = [tile.floats(kind.nodata) for tile in sample if min(tile.pixels.shape[1:]) >= _SIDE]
    step = max(int(np.sqrt(sum(tile[0].size for tile in tiles) / _WANTED)), 2)
    parts = [np.empty((0, SITES, _SIDE**2))]
    for values in tiles:
        view = sliding_window_view(values, (_SIDE, _SIDE), (1, 2))[:, ::step, ::step]
        parts.append(view.reshape(SITES, -1, _SIDE**2).swapaxes(0, 1))
    patches = np.concatenate(parts)
    patches = patches[(np.ptp(patches, axis=2) > 0).all(axis=1)]
    return patches[(patches < patches.max(initial=-np.inf)).all(axis=(1, 2))]
