"""Average a PSF from a picture of beads or stars."""

import numpy as np
import scipy  # Its larger parts load on first use.
from scipy import ndimage

from crfdask.errors import InputError
from crfdask.solver.noise.robust import robust_sigma

_LEAST_HEIGHT = 10  # Of a point, in deviations of the smoothed noise.
_FAINTEST = 0.1  # Of the brightest points. A bead's own rings are fainter.
_LEAST_SHOULDER = 0.1  # Of a peak, in the pixels round it. A hot pixel has less.
_MOST_POINTS = 200  # More would cost time, and hardly lower the noise.
_MOST_TIES = 4  # Pixels of an unclipped top. So many tie round a centre that lies between them.
_LARGEST_HALVES = (15, 31, 31)  # Planes and pixels, as for a computed PSF.
# How far a PSF reaches from its centre, in widths at half its height: the first that enough points
# have free round them. In a stack it has to hold the cone.
_REACHES = {True: (32, 24, 16, 12, 8, 6, 4, 3, 2), False: (6, 4, 3, 2)}
_ENOUGH_POINTS = 3  # The fewest whose median one clump cannot move.
_MISFIT = 2  # Times the usual misfit to the median shape, beyond which a point is a clump.
_LEAST_MISFIT = 0.05  # Of a shape's norm. Where noise is faint, so small a misfit is no clump.
_CLEAR = 5  # In deviations of the noise, which chance hardly gives among a PSF's pixels.


def average_beads(light: np.ndarray) -> np.ndarray:
    """Return the mean of the lone points in (plane, row, column), each centred on its peak."""
    light = np.nan_to_num(light.astype(np.float32), copy=False, posinf=0, neginf=0)
    light -= np.median(light[:, ::3, ::3])
    points = _points(light)
    usable = np.array([not _is_clipped(light, point) for point in points], bool)
    if not usable.any():
        raise InputError(
            "no bright, unsaturated points stand out from a dark background. Give a picture of "
            "beads or stars, or give a PSF's own file without beads:."
        )
    widths = np.median([_widths(light, point) for point in points[usable][:_MOST_POINTS]], axis=0)
    halves, lone = _lone(points, usable, widths, light.shape)
    cuts = np.array([_centred(light, point, halves, widths) for point in lone[:_MOST_POINTS]])
    return _cleaned(cuts[_alike(cuts, widths)].mean(axis=0))


def _points(light: np.ndarray) -> np.ndarray:
    """Return the places of the peaks, from the brightest down."""
    smooth = ndimage.uniform_filter(light, (1, 3, 3))
    noise = robust_sigma(smooth[:, ::3, ::3])
    view = smooth.max(axis=0)
    peaks = (view == ndimage.maximum_filter(view, 5)) & (view > _LEAST_HEIGHT * noise)
    # A flat top is one point.
    _, firsts = np.unique(ndimage.label(peaks, np.ones((3, 3)))[0][peaks], return_index=True)
    rows, columns = np.argwhere(peaks)[firsts].T
    places = smooth[:, rows, columns].argmax(axis=0), rows, columns
    tops = ndimage.maximum_filter(light.max(axis=0), 3)[rows, columns]
    is_wide = 9 * smooth[places] - tops > 8 * _LEAST_SHOULDER * tops
    points, heights = np.transpose(places)[is_wide], smooth[places][is_wide]
    order = np.argsort(-heights)
    bright = np.median(heights[order[:_ENOUGH_POINTS]]) if len(order) else 0
    return points[order][heights[order] > _FAINTEST * bright]


def _round(light: np.ndarray, point: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Return a box about a point, with the edge repeated beyond the picture."""
    spans = zip(point, halves, light.shape, strict=True)
    return light[
        np.ix_(*(np.arange(at - n, at + n + 1).clip(0, size - 1) for at, n, size in spans))
    ]


def _is_clipped(light: np.ndarray, point: np.ndarray) -> bool:
    """Tell a flat top."""
    top = _round(light, point, np.array([0, 2, 2]))
    return bool(np.sum(top == top.max()) > _MOST_TIES)


def _widths(light: np.ndarray, point: np.ndarray) -> list[int]:
    """Return the width at half the height along each axis."""
    widths = []
    for axis, at in enumerate(point):
        line = light[*point[:axis], :, *point[axis + 1 :]]
        low = np.flatnonzero(np.r_[True, line < line[at] / 2, True]) - 1
        widths.append(low[low > at].min() - low[low < at].max() - 1)
    return widths


def _lone(
    points: np.ndarray, usable: np.ndarray, widths: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return half the size of the PSF, and the points that have so much room."""
    room = np.minimum(points, np.array(shape) - 1 - points)
    # Noise puts several peaks on a wide top. The brightest stands for them.
    twins = scipy.spatial.KDTree(points[:, 1:]).query_pairs(widths[1:].min(), output_type="ndarray")
    points, usable, room = (np.delete(one, twins[:, 1], axis=0) for one in (points, usable, room))
    apart = scipy.spatial.KDTree(points[:, 1:]).query(points[:, 1:], [2], p=np.inf)[0][:, 0]
    options = []
    for reach in _REACHES[shape[0] > 1]:
        halves = np.minimum(np.ceil(reach * widths), _LARGEST_HALVES).astype(int)
        halves[0] = min(halves[0], np.median(room[:, 0]))
        is_lone = apart > halves[1:].max() + 2 * widths[1:].max()
        options.append((halves, points[usable & is_lone & (room >= halves).all(axis=1)]))
    halves, lone = max(options, key=lambda option: min(len(option[1]), _ENOUGH_POINTS))
    if not len(lone):
        raise InputError(
            f"none of its {len(points)} points lies clear of the others and of the edges. Give a "
            "sparser or a wider field."
        )
    return halves, lone


def _centred(
    light: np.ndarray, point: np.ndarray, halves: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Cut a point out, with the centre of its bright part in the middle of the middle pixel."""
    near = np.minimum(np.ceil(widths), halves).astype(int)
    core = _round(light, point, near)
    centre = np.array(ndimage.center_of_mass(np.maximum(core - core.max() / 4, 0)))
    margin = 2 * (halves > 0)
    cut = ndimage.shift(_round(light, point, halves + margin), near - centre, mode="nearest")
    return _round(cut, halves + margin, halves)


def _alike(cuts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Tell single points from clumps and galaxies, by the shape of their middles."""
    middle = np.array(cuts.shape[1:]) // 2
    near = np.minimum(np.ceil(2 * widths), middle).astype(int)
    shapes = np.array([_round(cut, middle, near).ravel() for cut in cuts])
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    misfits = np.linalg.norm(shapes - np.median(shapes, axis=0), axis=1)
    return misfits <= max(_MISFIT * np.median(misfits), _LEAST_MISFIT)


def _cleaned(mean: np.ndarray) -> np.ndarray:
    """Take away the background and the noise, which over so many pixels would outweigh the PSF."""
    focus = mean[len(mean) // 2]
    rim = np.concatenate([focus[0], focus[-1], focus[:, 0], focus[:, -1]])
    mean = mean - np.median(rim)
    noise = robust_sigma(rim - np.median(rim))
    # Each pixel is the mean of the smallest neighbourhood in which it stands out.
    psf = np.zeros_like(mean)
    for size in ((1, 1, 1), (1, 3, 3), (1, 5, 5), (min(len(mean), 3), 7, 7)):
        is_open = psf == 0
        share = ndimage.uniform_filter(is_open.astype(float), size).clip(1e-6)
        near = ndimage.uniform_filter(mean * is_open, size) / share
        is_clear = is_open & (near > _CLEAR * noise / np.sqrt(share * np.prod(size)))
        psf[is_clear] = near[is_clear]
    parts = ndimage.label(psf, np.ones((3, 3, 3)))[0]
    psf *= parts == parts.flat[psf.argmax()]
    if not psf.any():
        raise InputError("its points are lost in the noise. Expose for longer.")
    return psf / psf.sum()
