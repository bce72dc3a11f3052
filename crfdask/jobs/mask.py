"""The mask of an image's missing pixels, however it was painted."""

import contextlib
import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import Source, open_source
from crfdask.grid import Rectangle

# JPEG rings round each stroke, by less than this share of the stroke's own colour.
_RINGING = 0.25
_MOST_PAINTS = 64


@dataclass(frozen=True)
class Mask:
    """An image that is not black where pixels are missing.

    Attributes
    ----------
    by_band
        Each of its bands marks only that band of the image.
    layer
        For a mask with alpha: ``painted`` if what is not transparent marks a pixel, ``erased`` if
        what is transparent does too, ``holes`` if only that does, and else ``coloured``.
    """

    source: Source
    by_band: bool
    layer: str | None = None
    threshold: float = 0

    def read(self, rectangle: Rectangle) -> np.ndarray:
        """Return (1 or band, y, x), true where a pixel is missing."""
        lead = self.source.shape[:-3]
        plane = rectangle.plane if math.prod(lead) > 1 else (0,) * len(lead)
        window = self.source.read(plane, *rectangle[1:])
        marked = window.pixels > self.threshold if self.threshold else window.pixels != 0
        if self.layer is not None:
            clear = np.asarray(window.extra) == 0
            marked = {"painted": ~clear, "erased": marked | clear, "holes": clear}.get(
                self.layer, marked & ~clear
            )
        return np.asarray(marked if self.by_band else marked.any(axis=0, keepdims=True))


def open_mask(path: str, image: Source, *, per_band: bool, reading: dict) -> Mask:
    """Open the mask for an image that was opened with the options `reading`."""
    mask = _open_fitting(path, image, reading)
    same_bands = mask.shape[-3] == image.shape[-3]
    if reading.get("version") == 1:
        return Mask(mask, same_bands)
    if per_band and not same_bands:
        raise InputError(
            f"The mask has {mask.shape[-3]} band(s), and the image has {image.shape[-3]}. Give it "
            "one for each, or leave out --mask-per-band."
        )
    palette = mask.appearance.palette
    if palette is not None and not mask.has_alpha and palette.any(axis=0).all():
        # With no black among its colours, the background is the first of them.
        indices = dataclasses.replace(mask.appearance, palette=None)
        return Mask(mask.replace(appearance=indices).described(color="gray"), False)
    is_picture = mask.is_rgb and not (mask.reader.is_bare_array or mask.dtype == bool)
    layer = _meaning_of_alpha(mask) if mask.has_alpha else None
    threshold = 255 * _RINGING * mask.reader.is_lossy
    return Mask(mask, per_band or (same_bands and not is_picture), layer, threshold)


def _meaning_of_alpha(mask: Source) -> str:
    """Find the background, which is what most of the mask shows."""
    windows = list(mask.glimpses())
    colours = np.hstack([window.pixels.reshape(len(window.pixels), -1) for window in windows])
    clear = np.hstack([np.ravel(np.asarray(window.extra) == 0) for window in windows])
    paints = colours[:, ~clear & colours.any(axis=0)]
    if clear.mean() > 0.5:
        return "painted"
    if not paints.size:
        return "erased"
    is_photograph = len(np.unique(paints[:, :: 1 + paints.size // 30_000], axis=1).T) > _MOST_PAINTS
    covers_all = paints.shape[1] > 0.9 * np.sum(~clear)
    return "holes" if is_photograph and covers_all else "coloured"


def _open_fitting(path: str, image: Source, reading: dict) -> Source:
    as_begun = {name: reading[name] for name in ("version", "in_part") if name in reading}
    mask = open_source(path, **as_begun)
    if mask.pages and reading.get("series") in mask.pages:
        mask = open_source(path, series=reading["series"])
    if _fits(mask, image):
        return mask
    # A bare array does not say which of its axes holds the bands.
    for guess in (reading.get("axes"), "cyx", "yxc"):
        with contextlib.suppress(InputError):
            if _fits(other := open_source(path, axes=guess), image):
                return other
    raise InputError(
        f"The mask has shape {_squeezed(mask)}, but the image has shape {_squeezed(image)}. "
        "Give a mask with the image's rows and columns, for one band or for each."
    )


def _fits(mask: Source, image: Source) -> bool:
    lead = mask.shape[:-3]
    return (
        mask.shape[-2:] == image.shape[-2:]
        and (mask.shape[-3] in (1, image.shape[-3]) or mask.is_rgb)
        and (math.prod(lead) == 1 or lead == image.shape[:-3])
    )


def _squeezed(source: Source) -> tuple[int, ...]:
    return (*(size for size in source.shape[:-2] if size > 1), *source.shape[-2:])
