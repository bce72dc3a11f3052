"""One image in one file, seen as (*lead, band, y, x) whatever its format."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.appearance import Appearance
from crfdask.formats.axes import band_axis, canonical_items, file_items, lead_axes, to_canonical
from crfdask.formats.jpeg_header import JpegHeader
from crfdask.formats.metadata import Metadata
from crfdask.formats.reader import Reader
from crfdask.stored import Json

_REFUSALS = {
    "classes": "is a map of classes, not of intensities, so averaging its values would invent "
    "classes. Restore the image it was made from. If it is a picture after all, convert it to "
    "grey or RGB first (gdal_translate -expand rgb).",
    "bilevel": "is a 1-bit image, which has no grey levels to restore. Use a grey or colour scan, "
    "and threshold it afterwards.",
    "mosaic": "is a camera's raw mosaic, in which neighbouring pixels measure different colours. "
    "Develop it to a 16-bit TIFF, and restore that.",
    "infrared": "is the infrared page of a film scan, which shows only dust. Restore the picture.",
    "complex": "holds complex values, whose phase averaging would destroy. Save the amplitude or "
    "intensity, and restore that.",
}
# A palette image is a class map if it has few colours and is nearly all flat areas.
_MOST_CLASSES = 32
_FLAT_SHARE = 0.9
_SAMPLE_SIDE = 512


@dataclass(frozen=True, eq=False)
class Window:
    """A rectangle of one plane.

    Attributes
    ----------
    pixels
        (band, y, x), without alpha.
    masked
        (1 or band, y, x), true where alpha or a mask says that there is no data.
    extra
        (1, y, x), alpha or infrared, carried through unchanged.
    """

    pixels: np.ndarray
    masked: np.ndarray | None = None
    extra: np.ndarray | None = None

    def crop(self, rows: slice, columns: slice) -> Window:
        """Return a view of part of the window."""
        masked, extra = (a if a is None else a[:, rows, columns] for a in (self.masked, self.extra))
        return Window(self.pixels[:, rows, columns], masked, extra)


@dataclass(frozen=True, eq=False)
class Source:
    """An image that can be read window by window, from any thread of any process.

    Attributes
    ----------
    stored_axes
        One letter for each axis of the reader's array.
    alpha_band
        The place among the bands of ``metadata.extra_band``, if there is one.
    content
        ``intensities``, ``classes``, ``bilevel``, ``infrared`` or ``mosaic``.
    series, series_names
        Which of the file's images this is, and all that it has.
    side_pictures
        Which of those are labels or thumbnails.
    pages
        The series that name each page, if this image is one page of a document.
    unread
        What the file holds besides, in words, and `Metadata` has no place for.
    declared
        What the file's header counts: by axis letter, or as ``planes`` or ``images``. Whatever
        the reader does not deliver of it is added to `unread`.
    remarks
        Choices made in reading it, for `notes`.
    software
        The program that wrote it.
    extra_items
        The extra band's own name, scale and so on, should it turn out to be data.
    """

    reader: Reader
    stored_axes: str
    metadata: Metadata = field(default_factory=Metadata)
    appearance: Appearance = field(default_factory=Appearance)
    alpha_band: int = -1
    content: str = "intensities"
    series: int = 0
    series_names: tuple[str, ...] = ("",)
    side_pictures: frozenset[int] = frozenset()
    pages: tuple[str, ...] = ()
    unread: tuple[str, ...] = ()
    declared: dict[str, int] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    software: str = ""
    extra_items: Json = field(default_factory=dict)

    @property
    def path(self) -> str:
        """The file's absolute path or URL."""
        return self.reader.path

    @property
    def shape(self) -> tuple[int, ...]:
        """(*lead, band, y, x), upright and without alpha."""
        *lead, bands, height, width = self._stored_shape
        if self.appearance.transposed:
            height, width = width, height
        return (*lead, self.appearance.bands(bands) - self.has_extra, height, width)

    @property
    def dtype(self) -> np.dtype:
        """The type of the pixels, in native byte order."""
        palette = self.appearance.palette
        return self.reader.dtype if palette is None else palette.dtype

    @property
    def axes(self) -> str:
        """The file's axes as a user sees them. The bands are ``C`` unless that is taken."""
        axes, bands = self.stored_axes, self.shape[-3]
        if band_axis(axes) is None:
            return axes + "C" if bands > 1 else axes
        if bands == 1 and self.has_extra:
            return axes.replace(axes[band_axis(axes) or 0], "")
        return axes if "C" in axes else axes.replace("S", "C")

    @property
    def has_alpha(self) -> bool:
        """Whether windows have alpha."""
        return self.metadata.alpha is not None

    @property
    def has_extra(self) -> bool:
        """Whether windows have alpha or infrared."""
        return self.metadata.extra_band is not None

    @property
    def is_rgb(self) -> bool:
        """Whether the bands are red, green and blue."""
        return self.metadata.color == "rgb" and self.shape[-3] == 3

    @property
    def has_stains(self) -> bool | None:
        """Whether the bands are separate stains, or None if the file does not tell."""
        if self.shape[-3] == 1 or self.is_rgb:
            return None
        if self.metadata.is_georeferenced or self.metadata.color in ("cmyk", "lab"):
            return False
        # Microscopes keep channels as planes. Colours and spectral bands are samples of a pixel.
        return "C" in self.stored_axes[:-2] or bool(self.metadata.band_colors) or None

    @property
    def block_shape(self) -> tuple[int, int]:
        """The rows and columns of the smallest unit that can be decoded."""
        rows, columns = canonical_items(self.reader.blocks, self.stored_axes, 1)[-2:]
        return (columns, rows) if self.appearance.transposed else (rows, columns)

    @property
    def jpeg(self) -> JpegHeader | None:
        """How the upright bands were rounded, if they are the components of a JPEG."""
        header, looks, (bands, *size) = self.reader.jpeg, self.appearance, self._stored_shape[-3:]
        if header is None or looks.palette is not None or self.has_extra:
            return None
        return looks.turn_jpeg(header, tuple(size)) if len(header.steps) == bands else None

    @property
    def needs_staging(self) -> bool:
        """Whether many workers should read the result of `stage` and not the file itself."""
        return self.reader.slow

    @property
    def _stored_shape(self) -> tuple[int, ...]:
        return canonical_items(self.reader.shape, self.stored_axes, 1)

    def replace(self, **changes: Any) -> Source:
        """Return a copy with some attributes changed."""
        return dataclasses.replace(self, **changes)

    def described(self, **items: Any) -> Source:
        """Return a copy with some items of the metadata changed."""
        return self.replace(metadata=self.metadata.replace(**items))

    def lacking(self, *items: str) -> Source:
        """Return a copy that names more of what the file holds and no output will."""
        return self.replace(unread=tuple(dict.fromkeys([*self.unread, *items])))

    def read(self, plane: tuple[int, ...], rows: slice, columns: slice) -> Window:
        """Read a rectangle of one plane. After an `OSError` another try may succeed."""
        *lead, bands, height, width = self._stored_shape
        if not all(0 <= index < size for index, size in zip(plane, lead, strict=True)):
            raise IndexError(f"plane {plane} is outside {tuple(lead)}")
        rows, columns = _clip(rows, self.shape[-2]), _clip(columns, self.shape[-1])
        spans = self.appearance.stored_window(rows, columns, (height, width))
        key = (*(slice(i, i + 1) for i in plane), slice(0, bands), *spans)
        key = file_items(key, self.stored_axes)

        def upright(array: np.ndarray) -> np.ndarray:
            return self.appearance.turn(to_canonical(array, self.stored_axes)[(0,) * len(lead)])

        pixels = self.appearance.convert(upright(self.reader.read(key)))
        masked = upright(self.reader.read_mask(key)) if self.reader.mask_bands else None
        extra = None
        if self.has_extra:
            extra = pixels[[self.alpha_band]]
            pixels = np.delete(pixels, self.alpha_band, axis=0)
            if self.has_alpha:
                masked = extra == 0 if masked is None else masked | (extra == 0)
        return Window(np.ascontiguousarray(pixels), masked, extra)

    def glimpses(self, side: int = _SAMPLE_SIDE) -> Iterator[Window]:
        """Yield three windows along the diagonal of the first plane, or of a slow one's top."""
        *lead, _, height, width = self.shape
        height = min(height, 2 * side) if self.needs_staging else height
        for quarter in (1, 2, 3):
            top, left = (max(n * quarter // 4 - side // 2, 0) for n in (height, width))
            yield self.read((0,) * len(lead), slice(top, top + side), slice(left, left + side))

    def smaller(self) -> list[Source]:
        """Return the file's overviews from large to small, with the full resolution's metadata."""
        levels = [self.replace(reader=reader) for reader in self.reader.overviews()]
        alike = [level for level in levels if level.shape[:-2] == self.shape[:-2]]
        return sorted(alike, key=lambda level: -level.shape[-1])

    def reduced(self, side: int) -> Source | None:
        """Return the file's smallest overview whose longer side is at least `side`, if any."""
        return next((s for s in reversed(self.smaller()) if max(s.shape[-2:]) >= side), None)

    def refusal(self) -> str | None:
        """Say why restoration has no meaning for this image, if it has none."""
        content = {"b": "bilevel", "c": "complex"}.get(self.dtype.kind, self.content)
        if content == "intensities" and self.appearance.palette is not None:
            content = "classes" if self._looks_like_classes() else content
        return (
            f"{location.redact(self.path)} {_REFUSALS[content]}" if content in _REFUSALS else None
        )

    def check_restorable(self) -> None:
        """Raise `InputError` if there is a `refusal`."""
        if refusal := self.refusal():
            raise InputError(refusal)

    def _looks_like_classes(self) -> bool:
        colors: set[int] = set()
        flat = []
        for window in self.glimpses():
            pixels = window.pixels.astype(np.int64)
            codes = sum(band << (16 * i) for i, band in enumerate(pixels))
            colors.update(np.unique(codes).tolist())
            flat.append(np.mean(np.diff(codes, axis=1, prepend=-1) == 0))
        return 1 < len(colors) <= _MOST_CLASSES and bool(np.mean(flat) >= _FLAT_SHARE)

    def fingerprint(self) -> Json:
        """Return JSON values that change if the input does."""
        layout = {"shape": list(self.shape), "dtype": self.dtype.name, "axes": self.axes}
        return {**layout, "series": self.series, **self.reader.fingerprint()}

    def describe(self) -> Json:
        """Return what the file holds, as JSON values. Absent items are left out."""
        kept = self.metadata.to_json()
        bulky = ("icc", "png_color", "gcps", "gcp_crs", "rpcs", "coordinates", "band_tags")
        embedded = [
            name for name in ("exif", "xmp", "iptc", "fits_headers") if kept.pop(name, None)
        ]
        described = {
            "path": location.redact(self.path),
            "format": self.reader.format,
            "axes": self.axes,
            "shape": list(file_items(self.shape, self.axes)),
            "dtype": self.dtype.name,
            "height": self.shape[-2],
            "width": self.shape[-1],
            "bands": self.shape[-3],
            "planes": math.prod(self.shape[:-3]),
            "bytes": math.prod(self.shape) * self.dtype.itemsize,
            "block_shape": list(self.block_shape),
            "georeferenced": self.metadata.is_georeferenced,
            **{name: value for name, value in kept.items() if name not in bulky},
        }
        optional = {
            "series": len(self.series_names) > 1 and list(self.series_names),
            "pages": len(self.pages),
            "embedded": embedded,
            "unread": list(self.unread),
            "mask": self.reader.mask_bands > 0,
            "icc_bytes": len(self.metadata.icc or b""),
            "gcps": len(self.metadata.gcps),
            "rpcs": bool(self.metadata.rpcs),
            "notes": self.notes(),
        }
        return described | {name: value for name, value in optional.items() if value}

    def notes(self) -> list[str]:
        """Return the choices made in reading the file that a user should know of."""
        looks, count = self.appearance, len(self.series_names)
        others = len({*range(count)} - self.side_pictures - {self.series})
        rest = f", or restore the {others} left out too with --series all" if others else ""
        unnamed = any(self.stored_axes[i] in "QI" for i in lead_axes(self.stored_axes))
        notes = {
            f"The file holds {count} images, and this is number {self.series}. Choose another "
            f"with --series{rest}.": count > 1 and not self.pages,
            f"The file does not name all its axes, which were taken as {self.axes}. If some are "
            "channels, say so with --axes.": unnamed,
            f"The picture is stored with orientation {looks.orientation}, and is turned "
            "upright.": looks.orientation != 1,
            "The palette is expanded to its colours.": looks.palette is not None,
            "The file stores white as zero, and is read with black as zero.": looks.white_is_zero,
        }
        return [*(note for note, applies in notes.items() if applies), *self.remarks]


def _clip(span: slice, size: int) -> slice:
    start, stop, step = span.indices(size)
    if step != 1:
        raise ValueError("a window must be contiguous")
    return slice(start, max(start, stop))
