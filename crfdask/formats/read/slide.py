"""The pixels and side pictures of the slides that only OpenSlide reads."""

import contextlib
import copy
import re
from typing import Any

import numpy as np
from PIL import Image

from crfdask.formats.metadata import Metadata
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.optional import check_local, library
from crfdask.formats.read.planes import HeldPicture, PlaneReader, among, measured
from crfdask.formats.reader import DamagedInput, Reader, damaged, unreadable, unsupported
from crfdask.formats.source import Source

_SIDE_PICTURES = ("label", "macro", "thumbnail")
_USUAL_TILE = 256
# OpenSlide has one class of error, so only its words tell a sound file from a broken one.
_SOUND = re.compile(
    r"unsupported|not supported|bad direction|unexpected image|unrecognized image|value \d+ != ",
    re.I,
)
# How it says that one of an MRXS's files ends too soon.
_CUT = re.compile("empty input|not a key-value pair|expected 0 value", re.I)


class SlideReader(PlaneReader):
    """One level of a slide, cropped to what was scanned and laid on its background colour.

    Attributes
    ----------
    kind
        What the file is, for messages: ``a DICOM slide``.
    """

    def __init__(self, path: str, kind: str, format: str) -> None:
        check_local(path, kind)
        self.path, self.kind, self.level, self.shrink = path, kind, 0, 1.0
        slide = self._open()
        items = slide.properties
        self.corner = [int(items.get(f"openslide.bounds-{axis}", 0)) for axis in "xy"]
        width, height = (
            int(items.get(f"openslide.bounds-{side}", size))
            for side, size in zip(("width", "height"), slide.dimensions, strict=True)
        )
        rows, columns = (
            int(items.get(f"openslide.level[0].tile-{side}", _USUAL_TILE))
            for side in ("height", "width")
        )
        self.background = "#" + items.get("openslide.background-color", "FFFFFF")
        super().__init__(path, {"Y": height, "X": width, "S": 3}, "u1", (rows, columns), format)
        self.handle(lambda: [slide])

    @property
    def slide(self) -> Any:
        """This process's open slide."""
        return self._shared()[0]

    def _shared(self) -> list[Any]:
        return self.handle(lambda: [self._open()])

    def _open(self) -> Any:
        openslide = library("openslide", self.path, self.kind)
        try:
            return openslide.OpenSlide(self.path)
        except openslide.OpenSlideUnsupportedFormatError:
            unknown = ValueError(f"it is not {self.kind} that OpenSlide recognises")
            raise unreadable(self.path, unknown) from None
        except openslide.OpenSlideError as error:
            if _SOUND.search(str(error)):
                raise unsupported(self.path, error) from None
            raise (damaged if _CUT.search(str(error)) else unreadable)(self.path, error) from None

    def read_plane(
        self, at: dict[str, int], channels: slice, rows: slice, columns: slice
    ) -> np.ndarray:
        failure = library("openslide", self.path, self.kind).OpenSlideError
        left, top = self.corner
        corner = left + round(columns.start * self.shrink), top + round(rows.start * self.shrink)
        region = corner, self.level, (columns.stop - columns.start, rows.stop - rows.start)
        shared = self._shared()
        try:
            picture = shared[0].read_region(*region)
        except failure:
            # One bad tile fails every later read of that slide, so this may be another's fault.
            fresh = self._open()
            try:
                picture = fresh.read_region(*region)
            except failure as error:
                raise unreadable(self.path, error) from None
            shared[0] = fresh
        return self.flattened(picture)[None]

    def flattened(self, picture: Image.Image) -> np.ndarray:
        """Return a picture as RGB, with the background where it is transparent."""
        flat = Image.new("RGB", picture.size, self.background)
        flat.paste(picture, mask=picture)
        return np.asarray(flat)

    def check_end(self) -> None:
        """Read the last tile, which a file that was cut short loses first."""
        self.read(tuple(slice(max(size - 2, 0), size) for size in self.shape))

    def overviews(self) -> list[Reader]:
        levels: list[Reader] = []
        for level, shrink in list(enumerate(self.slide.level_downsamples))[self.level + 1 :]:
            # A copy shares the open slide.
            reader = copy.copy(self)
            height, width = (max(round(n * self.shrink / shrink), 1) for n in self.shape[:2])
            reader.level, reader.shrink, reader.shape = level, shrink, (height, width, 3)
            # Some converters write levels whose last tiles OpenSlide refuses.
            with contextlib.suppress(DamagedInput):
                reader.check_end()
                levels.append(reader)
        return levels


def slide_source(reader: SlideReader, how: ReadOptions) -> Source:
    """Return the slide or one of its side pictures. No text of the file's is copied."""
    slide = reader.slide
    sides = [name for name in _SIDE_PICTURES if name in slide.associated_images]
    place = choose_series(reader.path, ["slide", *sides], how.series)
    if place:
        picture = slide.associated_images[sides[place - 1]]
        held = HeldPicture(reader.path, reader.flattened(picture), reader.format)
        held.files = reader.files
        source = held.source(Metadata(icc=picture.info.get("icc_profile")))
    else:
        items = slide.properties
        steps = {axis: items.get(f"openslide.mpp-{axis.lower()}") for axis in "XY"}
        icc = slide.read_region((0, 0), 0, (0, 0)).info.get("icc_profile")
        source = reader.source(measured(steps, items.get("openslide.objective-power"), icc=icc))
    return among(source, place, ["slide"], sides)
