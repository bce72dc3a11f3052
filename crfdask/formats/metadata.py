"""What an image carries besides its pixels, in a form that survives a trip through JSON."""

from __future__ import annotations

import base64
import dataclasses
import math
import re
import typing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from crfdask._version import __version__
from crfdask.stored import FORMAT_VERSION, Json, check_version

RECORD_KEY = "crfdask"
_BINARY = ("icc", "xmp", "iptc", "exif")
_COLOR_OR_NUMBER = re.compile(r"(?<![a-z])(r|g|b|a|red|green|blue|alpha)\b|(?<!\d)[0-4]$")

# The names that OME-Zarr uses, with the symbols of OME-XML.
UNIT_SYMBOLS = {
    "picometer": "pm",
    "angstrom": "Å",
    "nanometer": "nm",
    "micrometer": "µm",
    "millimeter": "mm",
    "centimeter": "cm",
    "inch": "in",
    "meter": "m",
    "kilometer": "km",
    "nanosecond": "ns",
    "microsecond": "µs",
    "millisecond": "ms",
    "second": "s",
    "minute": "min",
    "hour": "h",
    "day": "d",
}
_UNIT_NAMES = {symbol: name for name, symbol in UNIT_SYMBOLS.items()} | {
    **dict.fromkeys(["um", "μm", "\\u00B5m", "micron", "microns"], "micrometer"),
    **{"sec": "second", "msec": "millisecond", "hr": "hour", "inches": "inch"},
}
_MICROMETERS = {
    "picometer": 1e-6,
    "angstrom": 1e-4,
    "nanometer": 1e-3,
    "micrometer": 1.0,
    "millimeter": 1e3,
    "centimeter": 1e4,
    "inch": 25400.0,
    "meter": 1e6,
    "kilometer": 1e9,
}


@dataclass(frozen=True)
class Metadata:
    """Everything that is kept from a file apart from its pixels. Absent items are None or empty.

    Attributes
    ----------
    nodata
        The value that marks a pixel with no data.
    color
        ``gray`` (any number of plain bands), ``rgb``, ``cmyk``, ``lab``, or ``inverted`` for
        measurements that are displayed with zero as white.
    alpha
        ``straight`` or ``premultiplied`` if the file has an alpha band.
    infrared
        ``sample`` or ``page``, for where the file has a film scanner's infrared band.
    bits, packed
        The declared depth, if the type holds more, and whether the file stores only those bits.
    band_names, band_colors, band_roles, scales, offsets, units, band_tags
        One item per signal band. Colours are ``RRGGBB``, and roles are GDAL's, such as ``nir``.
    spacing, origin
        By axis letter: the ``[step, unit]`` between samples, and the position of the first one.
    dpi
        Pixels per inch along x and y.
    icc, png_color
        The ICC profile, and PNG's own colour chunks as hexadecimal text.
    crs, transform
        WKT, and the affine ``[a, b, c, d, e, f]`` from (column, row) to (x, y).
    gcps, gcp_crs, rpcs
        Ground control points with their WKT, and rational polynomial coefficients as GDAL's text.
    coordinates
        By axis letter: the ``name``, ``values`` and ``attrs`` of a labelled axis such as time.
    tags
        Free text, such as a copyright or a slide's magnification.
    xmp, iptc, exif
        The XMP packet, the IPTC records, and the EXIF and GPS directories as a small TIFF.
    optics
        For each band, what is known of ``objective``, ``na``, the immersion's ``index``, the
        ``excitation`` and the emitted ``wavelength`` in nanometres, the ``pinhole`` in Airy units
        and the ``pinhole_diameter`` in micrometres. ``line_scan`` is 1 if rows are depth or time.
    fits_headers
        The cards of a FITS file's primary header, and of the image's extension if it is one.
    history
        The records of the crfdask runs that made this image, oldest first.
    """

    nodata: float | None = None
    color: str = "gray"
    alpha: str | None = None
    band_names: list[str] = field(default_factory=list)
    band_colors: list[str] = field(default_factory=list)
    band_roles: list[str] = field(default_factory=list)
    scales: list[float] = field(default_factory=list)
    offsets: list[float] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    band_tags: list[dict[str, str]] = field(default_factory=list)
    spacing: dict[str, list[Any]] = field(default_factory=dict)
    origin: dict[str, float] = field(default_factory=dict)
    dpi: list[float] | None = None
    icc: bytes | None = field(default=None, repr=False)
    png_color: dict[str, str] = field(default_factory=dict)
    crs: str | None = None
    transform: list[float] | None = None
    gcps: list[Json] = field(default_factory=list, repr=False)
    gcp_crs: str | None = None
    rpcs: dict[str, str] = field(default_factory=dict, repr=False)
    coordinates: dict[str, Json] = field(default_factory=dict, repr=False)
    tags: dict[str, str] = field(default_factory=dict)
    history: list[Json] = field(default_factory=list, repr=False)
    infrared: str | None = None
    bits: int | None = None
    packed: bool | None = None
    xmp: bytes | None = field(default=None, repr=False)
    iptc: bytes | None = field(default=None, repr=False)
    exif: bytes | None = field(default=None, repr=False)
    optics: list[Json] = field(default_factory=list)
    fits_headers: list[str] = field(default_factory=list, repr=False)

    @property
    def extra_band(self) -> str | None:
        """``alpha`` or ``infrared``, if the image has a band that passes through unchanged."""
        return "alpha" if self.alpha else "infrared" if self.infrared else None

    @property
    def is_georeferenced(self) -> bool:
        """Whether anything ties the pixels to the ground."""
        return bool(self.crs or self.transform or self.gcps or self.rpcs)

    def micrometers(self, axis: str) -> float | None:
        """Return the step along an axis in micrometres, if it is known as a length."""
        step, unit = self.spacing.get(axis, [0.0, None])
        return step * size if (size := micrometers_in(unit)) else None

    def pixels_per_inch(self) -> list[float] | None:
        """Return the resolution along x and y, from the pixel size or else as stated."""
        x, y = self.micrometers("X"), self.micrometers("Y")
        return [25400 / x, 25400 / y] if x and y else self.dpi

    def replace(self, **changes: Any) -> Metadata:
        """Return a copy with some items changed."""
        return dataclasses.replace(self, **changes)

    def to_json(self) -> Json:
        """Return the items that are present, as strict JSON values."""
        items = {k: v for k, v in vars(self).items() if v is not None and v not in ([], {})}
        items |= {name: base64.b64encode(items[name]).decode() for name in _BINARY if name in items}
        return strict_json(items)

    @classmethod
    def from_json(cls, items: Json) -> Metadata:
        """Undo `to_json`."""
        known = {f.name: items[f.name] for f in dataclasses.fields(cls) if f.name in items}
        known |= {name: base64.b64decode(known[name]) for name in _BINARY if name in known}
        if isinstance(known.get("nodata"), str):
            known["nodata"] = float(known["nodata"])
        if not all(_fits(value, _HINTS[name]) for name, value in known.items()):
            raise ValueError("its metadata is garbled")
        if any(
            len(one) != 2 or not (_fits(one[0], float) and _fits(one[1], str | None))
            for one in known.get("spacing", {}).values()
        ):
            raise ValueError("its pixel size is garbled")
        return cls(**known)


_HINTS = typing.get_type_hints(Metadata)


def _fits(value: Any, hint: Any) -> bool:
    """Tell whether a JSON value has the type of a field."""
    kind, parts = typing.get_origin(hint), typing.get_args(hint)
    if kind is list:
        return isinstance(value, list) and all(_fits(item, parts[0]) for item in value)
    if kind is dict:
        return isinstance(value, dict) and all(_fits(item, parts[1]) for item in value.values())
    if parts:
        return any(_fits(value, part) for part in parts)
    if hint is float:
        return isinstance(value, int | float) or value in ("NaN", "Infinity", "-Infinity")
    return hint is Any or isinstance(value, hint)


def strict_json(value: Any) -> Any:
    """Return `value` with NaN and the infinities spelt as Zarr spells them."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return value


def stamp(record: Json, metadata: Metadata | None = None) -> Json:
    """Return what an output stores under `RECORD_KEY`."""
    stamped = {"format_version": FORMAT_VERSION, "version": __version__, "record": record}
    if metadata is not None:
        stamped["metadata"] = metadata.to_json()
    return strict_json(stamped)


def with_stamp(metadata: Metadata, stamped: Any, name: str) -> Metadata:
    """Add what an earlier run's `stamp` holds. What the file states natively comes first."""
    if not isinstance(stamped, dict) or "format_version" not in stamped:
        return metadata
    check_version(stamped, name)
    kept, blank = Metadata.from_json(stamped.get("metadata", {})), Metadata()
    native = {k: v for k, v in vars(metadata).items() if v != getattr(blank, k)}
    # A TIFF's resolution tags hold the pixel size too, but only along x and y, and rounded.
    stated = [(kept.micrometers(axis), metadata.micrometers(axis)) for axis in "XY"]
    if all(old and new and math.isclose(old, new, rel_tol=1e-6) for old, new in stated):
        native["spacing"] = metadata.spacing | kept.spacing
    # OME-XML has no place for a pinhole in Airy units.
    if len(kept.optics) == len(metadata.optics):
        native["optics"] = [a | b for a, b in zip(kept.optics, metadata.optics, strict=True)]
    return kept.replace(**native | {"history": [*kept.history, stamped.get("record", {})]})


def are_dyes(names: list[str]) -> bool:
    """Tell the names of stains from those of a photograph's colours, such as R or Channel 0."""
    stems = {_COLOR_OR_NUMBER.sub("", name.strip().lower()) for name in names}
    return len(stems) > 1 and [name.lower()[:3] for name in names[:3]] != ["red", "gre", "blu"]


def unit_name(text: str | None) -> str | None:
    """Return OME-Zarr's name for a unit, or None if it is not a unit that we know."""
    if not text:
        return None
    name = text.lower().replace("metre", "meter").removesuffix("s")
    return name if name in UNIT_SYMBOLS else _UNIT_NAMES.get(text)


def micrometers_in(unit: str | None) -> float | None:
    """Return the size of a unit that has OME-Zarr's name, if it is a length."""
    return _MICROMETERS.get(unit or "")


def usable_nodata(value: float | None, dtype: np.dtype) -> float | None:
    """Return `value` as a pixel of this type holds it, or None if no pixel can."""
    if value is None:
        return None
    if dtype.kind == "f":
        # Files often round the largest float32 up when they print it.
        limit = float(np.finfo(dtype).max)
        if math.isfinite(value) and abs(value) > limit:
            return math.copysign(limit, value) if abs(value) < limit * 1.0001 else None
        return float(dtype.type(value))
    if dtype.kind in "iu" and math.isfinite(value) and value == int(value):
        return int(value) if np.iinfo(dtype).min <= int(value) <= np.iinfo(dtype).max else None
    return None
