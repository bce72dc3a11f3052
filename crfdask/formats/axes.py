"""Axis letters, and how a file's order of axes maps to (*lead, band, y, x)."""

import numpy as np

from crfdask.errors import InputError

UNNAMED = "Q"
_MOST_GUESSED_BANDS = 16
_LETTERS = {
    "X": "x lon longitude col cols column columns width easting",
    "Y": "y lat latitude row rows height northing",
    "Z": "z depth slice",
    "T": "t time frame",
    "C": "c ch channel channels band bands wavelength",
    "S": "s sample samples rgb",
}


def band_axis(axes: str) -> int | None:
    """Return the place of the bands: colour samples if there are any, or else channels."""
    return next((axes.index(letter) for letter in "SC" if letter in axes), None)


def lead_axes(axes: str) -> list[int]:
    """Return the places of the axes that are restored plane by plane."""
    return [i for i, letter in enumerate(axes) if letter not in "YX" and i != band_axis(axes)]


def _order(axes: str) -> list[int]:
    band = band_axis(axes)
    return [*lead_axes(axes), *([] if band is None else [band]), axes.index("Y"), axes.index("X")]


def to_canonical(array: np.ndarray, axes: str) -> np.ndarray:
    """Return a view of an array with these axes as (*lead, band, y, x)."""
    array = array.transpose(_order(axes))
    return array[..., None, :, :] if band_axis(axes) is None else array


def from_canonical(array: np.ndarray, axes: str) -> np.ndarray:
    """Undo `to_canonical`."""
    if band_axis(axes) is None:
        array = array[..., 0, :, :]
    return array.transpose(np.argsort(_order(axes)))


def canonical_items(items: tuple, axes: str, no_band: object) -> tuple:
    """Reorder one item per axis, such as a shape, to (*lead, band, y, x)."""
    ordered = [items[i] for i in _order(axes)]
    if band_axis(axes) is None:
        ordered.insert(-2, no_band)
    return tuple(ordered)


def file_items(items: tuple, axes: str) -> tuple:
    """Undo `canonical_items`."""
    if band_axis(axes) is None:
        items = (*items[:-3], *items[-2:])
    return tuple(items[i] for i in np.argsort(_order(axes)))


def guess_axes(shape: tuple[int, ...]) -> str:
    """Name the axes of a bare array: a short last axis holds bands, and the rest are planes."""
    if len(shape) > 2 and shape[-1] <= _MOST_GUESSED_BANDS and shape[-1] < min(shape[-3:-1]):
        return UNNAMED * (len(shape) - 3) + ("YXS" if shape[-1] == 3 else "YXC")
    return UNNAMED * (len(shape) - 2) + "YX"


def axes_from_names(names: list[str | None], shape: tuple[int, ...]) -> str:
    """Turn dimension names, such as xarray's, into letters."""
    axes = ""
    for name in names:
        known = (k for k, words in _LETTERS.items() if str(name).lower() in words.split())
        letter = next(known, UNNAMED)
        axes += UNNAMED if letter in axes else letter
    if "X" in axes and "Y" in axes:
        return axes
    unnamed = [i for i, letter in enumerate(axes) if letter == UNNAMED][-2:]
    if set(axes) & set("YX") or len(unnamed) < 2 or set(axes) == {UNNAMED}:
        return guess_axes(shape)
    return "".join("YX"[unnamed.index(i)] if i in unnamed else a for i, a in enumerate(axes))


def parse_axes(text: str, shape: tuple[int, ...]) -> str:
    """Check the user's names for the axes of an array of this shape."""
    axes = text.upper() if isinstance(text, str) else ""
    named = axes.replace(UNNAMED, "")
    well_formed = axes.isascii() and axes.isalpha() and len(set(named)) == len(named)
    if not (well_formed and len(axes) == len(shape) and "X" in axes and "Y" in axes):
        raise InputError(
            f"axes {text!r} does not fit the shape {shape}. Give {len(shape)} different letters, "
            "with Y and X among them: T is time, Z depth, C channels and S the samples of RGB."
        )
    return axes
