"""The focus map: the width of a Gaussian blur at every pixel, fitted to windows of the image."""

from dataclasses import dataclass

import numpy as np

from crfdask.grid import Rectangle
from crfdask.solver.evidence import FOUND, Evidence, sign
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.noise import relative_power, relative_variance
from crfdask.solver.operations.deblur.focus.softness import softness
from crfdask.solver.values.grey_level import Units
from crfdask.stored import as_tuples, stored

_SIDES = 48, 64  # Of a window, in pixels. A smaller one cannot hold a spectrum.
_MOST_WINDOWS, _LEAST_WINDOWS = 16, 12  # Along each side; and in all, that tell anything.
_NODES = 13  # Along each side of the map.
_LEAST_KNOWN = 0.9  # The share of a window that must be signal.
_TELLING = 0.2, 0.12  # A window tells if its doubt is under so many pixels, plus this share.
_CONTENT = 0.12  # In pixels: how far what a window shows moves its reading.
_NATURAL = 0.35  # In pixels: the reading of a sharp picture.
_SUPPLE, _STIFF = 0.1, 3.0  # The cost of bending the map, per squared pixel of curvature.
_ROUNDS = 6  # Of weighing the outliers down.
_EXTREMES = 0.02, 0.98  # The quantiles that stand for the sharpest and the softest place.
_BEYOND = 1.2  # The map may exceed its softest window by this factor, as it does at the edges.
_AS_GOOD = 1.6  # The stiff map is taken unless its error is this many times the supple one's.
# For each sign: where the odds of a focus that varies are even, and where it is sure.
_RANGE, _RATIO = (0.95, 1.4), (1.5, 2.0)  # In pixels, and as a factor. Content makes up to 0.85.
_EXPLAINED = 0.75, 0.88  # The share of the error of one PSF.
# Depth of field puts sharp things beside soft ones, which no smooth map fits, and they would ring.
_ERROR = 0.7, 0.4  # In doubts, roughly.
_SHARE_SHARPER = 0.02, 0.0  # Of the windows,
_SHARPER = 0.4  # that are sharper than the map by so many pixels beyond their doubt.


@stored("FocusMap")
@dataclass(frozen=True)
class FocusMap:
    """Standard deviations in pixels, on a grid from corner to corner of an image of this shape."""

    widths: tuple[tuple[float, ...], ...]
    shape: tuple[int, int]

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the blur where these rows and columns cross. It is level beyond the edges."""
        down, across = map(_hats, (rows, columns), self.shape, np.shape(self.widths))
        return (down @ np.array(self.widths)).astype(np.float32) @ across.T.astype(np.float32)


def _hats(places: np.ndarray, size: int, nodes: int) -> np.ndarray:
    """Return each node's weight at each place."""
    steps = np.clip(places / (size - 1), 0, 1) * (nodes - 1)
    return np.maximum(1 - np.abs(steps[:, None] - np.arange(nodes)), 0)


def find_focus(
    whole: WholeImage, kind: ImageKind, units: Units
) -> tuple[FocusMap, Evidence] | None:
    """Return the map, if a smooth one explains the image clearly better than one PSF does."""
    shape = whole.shape[-2], whole.shape[-1]
    if whole.planes > 1 or min(shape) < 2 * _SIDES[0]:
        return None
    readings, overlap = _readings(whole, kind, units)
    if len(readings) < _LEAST_WINDOWS:
        return None
    rows, columns, widths, doubts = readings.T
    down, across = _hats(rows, shape[0], _NODES), _hats(columns, shape[1], _NODES)
    hats = np.einsum("wy,wx->wyx", down, across).reshape(len(widths), -1)
    doubts = np.hypot(doubts, _CONTENT)
    supple, stiff = (_fitted(hats, widths, doubts, one * overlap) for one in (_SUPPLE, _STIFF))
    if (evidence := _evidence(hats @ supple, widths, doubts)).outcome != FOUND:
        return None
    is_plain = _error(hats @ stiff, widths, doubts) < _AS_GOOD * _error(
        hats @ supple, widths, doubts
    )
    nodes = stiff if is_plain else supple
    # Where no window told, such as on bare glass, the map must not run on far.
    nodes = np.sqrt(np.maximum(nodes.clip(0, _BEYOND * np.max(hats @ nodes)) ** 2 - _NATURAL**2, 0))
    return FocusMap(as_tuples(nodes.reshape(_NODES, _NODES).round(2)), shape), evidence


def _readings(whole: WholeImage, kind: ImageKind, units: Units) -> tuple[np.ndarray, float]:
    """Return each telling window's row, column, blur and doubt, and how many share a pixel."""
    shape, plane = whole.shape[-2:], whole.spread_planes(1)[0]
    side = int(np.clip(min(shape) // 8, *_SIDES))
    counts = [min(2 * size // side - 1, _MOST_WINDOWS) for size in shape]
    tops, lefts = (
        np.linspace(0, size - side, count).round().astype(int).tolist()
        for size, count in zip(shape, counts, strict=True)
    )
    readings = []
    for top in tops:
        places = [Rectangle(plane, slice(top, top + side), slice(x, x + side)) for x in lefts]
        for left, tile in zip(lefts, whole.read(places), strict=True):
            width, doubt = _reading(tile, kind, units)
            if doubt < _TELLING[0] + _TELLING[1] * width:
                readings.append((top + side / 2, left + side / 2, width, doubt))
    return np.array(readings), max(np.prod(counts) * side**2 / np.prod(shape), 1)


def _reading(tile: Tile, kind: ImageKind, units: Units) -> tuple[float, float]:
    basis, noise = units.basis, units.noise
    bands = basis.normalise(tile.pixels, tile.unknown(kind.nodata))
    known = ~np.isnan(bands).any(axis=0)
    if known.mean() < _LEAST_KNOWN:
        return 0, np.inf
    shares = np.array(basis.rotation[0]) ** 2
    level = np.mean(relative_variance(noise, np.nan_to_num(bands), basis.offset, basis.scale))
    power = np.tensordot(shares, relative_power(noise, known.shape), 1) * level * units.sigma**2
    return softness(np.tensordot(basis.rotation[0], bands, 1), power)


def _fitted(
    hats: np.ndarray, widths: np.ndarray, doubts: np.ndarray, stiffness: float
) -> np.ndarray:
    """Return the nodes of a thin plate through the readings, which outliers do not move."""
    same = np.eye(_NODES)
    slope, bend = np.diff(same, axis=0), np.diff(same, 2, axis=0)
    bends = np.vstack([np.kron(bend, same), np.kron(same, bend), 2**0.5 * np.kron(slope, slope)])
    slopes = np.vstack([np.kron(slope, same), np.kron(same, slope)])
    # A trace of tension settles the map where the windows lie along one line.
    plate = stiffness * (_NODES - 1) ** 2 * (bends.T @ bends + 1e-4 * slopes.T @ slopes)
    weights = doubts**-2
    for _ in range(_ROUNDS):
        nodes = np.linalg.solve(hats.T * weights @ hats + plate, hats.T @ (weights * widths))
        # Smooth things look soft, but nothing looks sharper than the blur allows.
        weights = 1 / (doubts**2 + np.maximum(widths - hats @ nodes, 0) ** 2 / 2)
    return nodes


def _error(fitted: np.ndarray | float, widths: np.ndarray, doubts: np.ndarray) -> float:
    return float(np.mean(np.sqrt(1 + ((widths - fitted) / doubts) ** 2) - 1))


def _evidence(fitted: np.ndarray, widths: np.ndarray, doubts: np.ndarray) -> Evidence:
    """Weigh the map against one PSF, and against depth of field."""
    sharpest, softest = np.quantile(fitted, _EXTREMES).tolist()
    error = _error(fitted, widths, doubts)
    explained = 1 - error / max(min(_error(one, widths, doubts) for one in widths), error, 1e-9)
    sharper = float(np.mean(fitted - widths > _SHARPER + doubts))
    even, deep = "the focus is much the same everywhere", "sharp things lie beside soft ones"
    signs = [
        sign("range of focus", softest - sharpest, *_RANGE, even),
        sign("softest over sharpest", softest / max(sharpest, _NATURAL), *_RATIO, even),
        sign("share that the map explains", explained, *_EXPLAINED, even),
        sign("error of the map", error, *_ERROR, deep),
        sign("share sharper than the map", sharper, *_SHARE_SHARPER, deep),
    ]
    return Evidence.of("blur", signs, "the focus changes smoothly across the field")
