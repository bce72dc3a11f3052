"""Tell what a band beyond the colours is: transparency, data, or a film scanner's infrared."""

import re

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.reader import DamagedInput
from crfdask.formats.source import Source

ALPHA_READINGS = ("auto", "transparency", "data", "infrared")
_FILM_SCANNERS = re.compile("vuescan|silverfast|nikon scan|coolscan|plustek|reflecta", re.I)
_SIDE = 256
# Transparency is mostly none or full, and smooth in between. Data have grain nearly everywhere.
_LEAST_GRAINY_SHARE = 0.3
# Film is clear to infrared: all but the dust lies within this share of the band's usual level.
_FILM_SPREAD = 0.25
_REMARKS = {
    "data": "Band {} is tagged as alpha but holds data, so it is restored. If it is transparency, "
    "pass --alpha transparency.",
    "infrared": "Band {} is a film scanner's infrared, and passes through unchanged. If it is not, "
    "pass --alpha data or --alpha transparency.",
}


def with_extra_band(source: Source, reading: str) -> Source:
    """Read the extra band as the user says, or else as its content shows."""
    metadata = source.metadata
    is_tagged = source.has_extra
    if not is_tagged and source.shape[-3] != (4 if metadata.color == "rgb" else 0):
        if reading in ("auto", "data"):
            return source
        if source.shape[-3] not in (2, 4) or metadata.color == "cmyk":
            raise InputError(
                f"{location.redact(source.path)} has no extra band to read as {reading}. "
                "Leave out --alpha."
            )
    if reading == "auto":
        is_expanded = source.appearance.bands(1) > 1
        # What we wrote was judged when it was first read.
        if metadata.history or metadata.infrared or is_expanded or source.reader.has_true_alpha:
            return source
        reading = _judge(source if is_tagged else source.described(alpha="straight"), is_tagged)
        if reading == ("transparency" if is_tagged else "data"):
            return source
        remark = _REMARKS[reading].format(source.alpha_band % (source.shape[-3] + is_tagged) + 1)
        source = source.replace(remarks=(*source.remarks, remark))
    return _read_as(source, reading)


def _read_as(source: Source, reading: str) -> Source:
    metadata, place = source.metadata, source.alpha_band % (source.shape[-3] + source.has_extra)
    change = (reading == "data") - (not source.has_extra)
    blanks = {"band_names": "", "band_roles": "undefined", "scales": 1.0, "offsets": 0.0}
    items = {}
    for name, blank in (blanks | {"units": "", "band_tags": {}}).items():
        values = getattr(metadata, name)
        own = source.extra_items.get(name, blank)
        values = values or [blank] * source.shape[-3] * (own != blank)
        if values and change:
            items[name] = values[:place] + [own] * (change > 0) + values[place + (change < 0) :]
    # tifffile stores a stack of four planes as planar RGBA.
    is_stack = reading == "data" and source.stored_axes == "SYX" and not metadata.is_georeferenced
    return source.described(
        alpha=metadata.alpha or "straight" if reading == "transparency" else None,
        infrared=metadata.infrared or "sample" if reading == "infrared" else None,
        color="gray" if is_stack and not metadata.icc else metadata.color,
        **items,
    )


def _judge(source: Source, is_tagged: bool) -> str:
    metadata, as_tagged = source.metadata, "transparency" if is_tagged else "data"
    may_be_film = metadata.color != "cmyk" and not metadata.is_georeferenced
    if may_be_film and _FILM_SCANNERS.search(
        source.software + metadata.tags.get("TIFFTAG_MAKE", "")
    ):
        return "infrared"
    if source.dtype.kind not in "iuf" or metadata.alpha == "premultiplied":
        return as_tagged
    try:
        windows = list(source.glimpses(_SIDE))
    except DamagedInput:
        return as_tagged
    bands = np.hstack(
        [np.vstack([w.pixels, np.asarray(w.extra)]).reshape(len(w.pixels) + 1, -1) for w in windows]
    )
    # An empty collar says nothing about the band.
    bands = bands[:, bands.any(axis=0) & np.isfinite(bands).all(axis=0)].astype(float)
    if bands.shape[1] < 3 or _grainy_share(bands[-1], source.dtype) < _LEAST_GRAINY_SHARE:
        return as_tagged
    if np.diff(bands[-1]).std() > 1.3 * bands[-1].std() > 0.3 * np.abs(bands[-1]).max():
        return as_tagged  # Scattered over its whole range, it is a dither and no picture.
    low, usual, high = np.percentile(bands, [10, 50, 90], axis=1)
    spread = (high - low) / np.maximum(usual, 1e-30)
    is_clear = spread[-1] < min(_FILM_SPREAD, spread[:-1].max() / 2)
    return "infrared" if may_be_film and is_clear else "data"


def _grainy_share(values: np.ndarray, dtype: np.dtype) -> float:
    """Return the share of pixels that bend away from the line through their neighbours."""
    bends = np.diff(values, 2)
    rounding = 1e-3 * np.abs(values).max() if dtype.kind == "f" else 1
    # A soft edge bends the same way for many pixels on end.
    return float(np.mean((np.abs(bends[1:]) > rounding) & (bends[1:] * bends[:-1] <= 0)))
