"""From samples of any type, range and number of bands to the colours on a screen."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image, ImageColor

from crfdask.formats import Source
from crfdask.solver.image.tile import Tile

FILLED_COLOR = (230, 97, 1)
_PRIMARIES = {"red": (1.0, 0.0, 0.0), "green": (0.0, 1.0, 0.0), "blue": (0.0, 0.0, 1.0)}
# Percentiles. A scene has clouds and radar targets; in a micrograph the brightest is the subject.
_TAILS, _SCENE_TAILS = (0.2, 99.8), (2.0, 98.0)
_MOST_VALUES = 200_000
_MOST_COLORED_CHANNELS = 6
# An 8-bit picture is left as its maker meant it, unless it is darker than this.
_DIM = 128


def as_floats(tile: Tile, bands: Sequence[int], nodata: float | None) -> np.ndarray:
    """Return some bands as float64, with NaN wherever there is no signal."""
    chosen = list(bands)
    flags = tile.flags if tile.flags is None or len(tile.flags) == 1 else tile.flags[chosen]
    part = Tile(tile.pixels[chosen], flags)
    return np.where(part.unknown(nodata), np.nan, part.pixels.astype(np.float64))


@dataclass(frozen=True)
class Rendering:
    """Which bands are shown, in which colours, and over which range.

    Attributes
    ----------
    colors : ndarray
        (band, 3): the red, green and blue that each shown band adds at its brightest.
    subtractive : bool
        The bands darken white, as inks do.
    linked : bool
        The bands share one scale, so that hues are kept.
    """

    bands: tuple[int, ...]
    colors: np.ndarray
    low: np.ndarray
    high: np.ndarray
    subtractive: bool
    linked: bool
    is_stretched: bool
    tails: tuple[float, float]
    words: str

    @classmethod
    def fit(cls, source: Source, sample: Sequence[Tile], nodata: float | None) -> Rendering:
        """Choose the bands and the stretch from a sample of an image."""
        bands, colors, words = _choose_bands(source)
        color = source.metadata.color
        linked = source.is_rgb or color == "cmyk" or len(bands) == 1
        tails = _SCENE_TAILS if source.metadata.is_georeferenced else _TAILS
        low, high = np.transpose([value_range(sample, band, nodata, tails) for band in bands])
        if linked:
            low[:], high[:] = np.fmin.reduce(low), np.fmax.reduce(high)
        is_picture = source.dtype == np.uint8 and linked and high[0] >= _DIM
        is_stretched = not (is_picture or (color == "cmyk" and source.dtype.kind == "u"))
        if not is_stretched:
            low[:], high[:] = 0, np.iinfo(source.dtype).max
        else:
            low, high = np.nan_to_num(low), np.nan_to_num(high)
            # A constant band is shown as black if it is zero, and as mid-grey otherwise.
            flat, room = high <= low, np.abs(low) / 1024
            low, high = np.where(flat, low - room, low), np.where(flat, high + room, high)
            high = np.where(high <= low, low + 1, high)
        subtractive = color in ("cmyk", "inverted")
        return cls(bands, colors, low, high, subtractive, linked, is_stretched, tails, words)

    def for_crop(self, values: np.ndarray) -> Rendering:
        """Fit the stretch of a single band to one crop: a hillside spans few of a map's heights."""
        if not self.is_stretched or len(self.bands) > 1:
            return self
        low, high = _trimmed_range(values[~np.isnan(values)], self.tails)
        if np.isnan(low):
            return self
        # A calm crop at full contrast would overstate its noise.
        room = max((self.high[0] / 2 - self.low[0] / 2) / 4 - (high / 2 - low / 2), 0)
        low, high = low - room, high + room
        return replace(self, low=np.array([low]), high=np.array([high])) if low < high else self

    @property
    def stretch(self) -> str:
        """The stretch in words."""
        if not self.is_stretched:
            return "no stretch"
        if not self.linked:
            return "stretched band by band"
        digits = 3 + int(np.log10(max(abs(self.high[0]) / (self.high[0] - self.low[0]), 1)))
        low, high = (float(f"{end[0]:.{digits}g}") for end in (self.low, self.high))
        return f"stretched from {low:.12g} to {high:.12g}"

    def levels(self, values: np.ndarray) -> np.ndarray:
        """Map the shown bands, as `as_floats` gives them, to 0..1."""
        low, high = self.low[:, None, None], self.high[:, None, None]
        # Halves cannot overflow, whatever the range.
        with np.errstate(over="ignore"):
            return np.clip((values / 2 - low / 2) / (high / 2 - low / 2), 0, 1)

    def picture(self, values: np.ndarray) -> Image.Image:
        """Return the shown bands as a picture that is transparent where none has signal."""
        levels = np.nan_to_num(self.levels(values))
        # Unlike a sum, a product does not burn out where the channels' colours overlap.
        inked = (1 - levels[..., None] * self.colors[:, None, None]).prod(axis=0)
        rgb = inked if self.subtractive else 1 - inked
        return _picture(rgb, np.isnan(values).all(axis=0))

    def residual_limit(self, changes: Sequence[np.ndarray]) -> np.ndarray:
        """Return for each band the change to show at full contrast: three times the usual one."""
        span = (self.high / 2 - self.low / 2)[:, None]
        flat = np.concatenate([change.reshape(len(change), -1) for change in changes], 1) / span
        power = np.nansum(flat**2, axis=1) / np.maximum((~np.isnan(flat)).sum(axis=1), 1)
        return 3 * np.sqrt(power.mean() if self.linked else power) * span[:, 0]

    def residual(self, before: np.ndarray, after: np.ndarray, limit: np.ndarray) -> Image.Image:
        """Return before minus after round mid-grey, with the pixels that were filled in colour."""
        scaled = np.nan_to_num(before - after) / np.where(limit > 0, limit, 1)[:, None, None]
        weights = self.colors / np.maximum(self.colors.sum(axis=0), 1e-9)
        rgb = 0.5 + (-0.5 if self.subtractive else 0.5) * np.einsum("byx,bc->yxc", scaled, weights)
        rgb[filled_pixels(before, after)] = np.divide(FILLED_COLOR, 255)
        return _picture(rgb, np.isnan(after).all(axis=0))


def filled_pixels(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return a mask of the pixels that gained a value in any band."""
    return np.asarray((np.isnan(before) & ~np.isnan(after)).any(axis=0))


def value_range(
    sample: Sequence[Tile], band: int, nodata: float | None, tails: tuple[float, float] = _TAILS
) -> tuple[float, float]:
    """Return the range of a band without its outliers, or NaNs if it holds no signal."""
    parts = [as_floats(tile, [band], nodata).ravel() for tile in sample]
    values = np.concatenate([np.empty(0), *(part[~np.isnan(part)] for part in parts)])
    return _trimmed_range(values, tails)


def _trimmed_range(values: np.ndarray, tails: tuple[float, float]) -> tuple[float, float]:
    if not values.size:
        return np.nan, np.nan
    thinned = values[:: 1 + 2 * (values.size // _MOST_VALUES)]
    low, high = np.percentile(thinned, tails, method="nearest")
    # A few stars on a flat sky are all that there is to see.
    return (float(low), float(high)) if low < high else (float(values.min()), float(values.max()))


def band_label(source: Source, band: int) -> str:
    """Name a band as its file does, or else by its colour or number."""
    names, color = source.metadata.band_names, source.metadata.color
    if names and names[band]:
        return str(names[band])[:40]
    if source.is_rgb:
        return list(_PRIMARIES)[band]
    if color == "cmyk" and band < 4:
        return ("cyan", "magenta", "yellow", "black")[band]
    return f"band {band + 1}"


def _choose_bands(source: Source) -> tuple[tuple[int, ...], np.ndarray, str]:
    count, metadata = source.shape[-3], source.metadata
    if count == 1 or metadata.color == "lab":
        return (0,), np.ones((1, 3)), "Shown in grey" if count == 1 else "Lightness shown in grey"
    if metadata.color == "cmyk" and count >= 4:
        return (0, 1, 2, 3), np.r_[np.eye(3), np.ones((1, 3))], "Inks shown in rough colour"
    if source.is_rgb:
        return (0, 1, 2), np.eye(3), "Shown in colour"
    if (own := _own_colors(metadata.band_colors)) is not None:
        return tuple(range(count)), own, "Channels shown in the file's colours"
    names = [str(name).lower() for name in metadata.band_names]
    colors = _PRIMARIES
    bands: tuple[int, ...]
    if count == 2:
        bands, colors = (0, 1), {"green": (0.0, 1.0, 0.0), "magenta": (1.0, 0.0, 1.0)}
    elif set(_PRIMARIES) <= set(names):
        bands = tuple(map(names.index, _PRIMARIES))
    elif count > 12:
        bands = (3 * count // 4, count // 2, count // 4)
    else:
        # Satellites list their bands from blue upwards.
        is_scene = metadata.is_georeferenced and count > 3 and metadata.color != "rgb"
        bands = (2, 1, 0) if is_scene else (0, 1, 2)
    pairs = (f"{band_label(source, b)} as {c}" for b, c in zip(bands, colors, strict=True))
    return bands, np.array(list(colors.values())), f"Shown with {', '.join(pairs)}"


def _own_colors(texts: Sequence[str]) -> np.ndarray | None:
    """Return the channels' colours, if the file gives a usable one for each."""
    try:
        colors = np.array([ImageColor.getrgb(f"#{text}")[:3] for text in texts], float) / 255
    except ValueError:
        return None
    is_distinct = 1 < len(set(texts)) == len(texts) <= _MOST_COLORED_CHANNELS
    return colors if is_distinct and colors.any(axis=1).all() else None


def _picture(rgb: np.ndarray, hidden: np.ndarray) -> Image.Image:
    layers = np.rint(255 * np.clip(rgb, 0, 1)).astype(np.uint8)
    if (layers == layers[..., :1]).all():
        layers = layers[..., :1]
    if hidden.any():
        layers = np.dstack([layers, np.where(hidden, 0, 255).astype(np.uint8)])
    return Image.fromarray(layers[..., 0] if layers.shape[-1] == 1 else layers)


def data_url(picture: Image.Image) -> str:
    """Return a picture as text for a page. It is lossless, because the noise is the subject."""
    buffer = io.BytesIO()
    picture.save(buffer, "PNG", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
