"""DICOM slides with stains or focal planes, which wsidicom reads and OpenSlide does not."""

import contextlib
import logging
from typing import Any

import numpy as np

from crfdask.formats.metadata import Metadata
from crfdask.formats.optics import channel_optics
from crfdask.formats.quiet import silenced
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.optional import library
from crfdask.formats.read.planes import HeldPicture, PlaneReader, among, measured
from crfdask.formats.reader import Reader, decoding, unsupported
from crfdask.formats.source import Source

# Each of wsidicom's two caches of tiles would take 100 MiB of a worker's memory.
_CACHE_BYTES = 16 << 20
_COLORS = ("Red", "Green", "Blue")


def _open(files: list[str]) -> Any:
    wsidicom = library("wsidicom", files[0], "a DICOM slide with stains or focal planes")
    # Without a handler, Python prints a traceback for each file that the library passes over.
    if not logging.getLogger("wsidicom").handlers:
        logging.getLogger("wsidicom").addHandler(logging.NullHandler())
    settings = wsidicom.config.Settings(
        decoded_frame_cache_size=_CACHE_BYTES, encoded_frame_cache_size=_CACHE_BYTES
    )
    with decoding(files[0]), silenced(UserWarning):
        return wsidicom.WsiDicom.open(files, settings=settings)


def _optical_paths(level: Any) -> dict[str, Any]:
    """Return the description of each of a level's channels, in the order of the files."""
    headers = [data.as_dataset() for data in level.datasets]
    items = [item for header in headers for item in header.get("OpticalPathSequence", [])]
    listed = {str(item.get("OpticalPathIdentifier", "0")): item for item in items}
    names = [name for name in listed if name in level.optical_paths] or sorted(level.optical_paths)
    return {name: listed.get(name, {}) for name in names}


class _ChannelsReader(PlaneReader):
    def __init__(self, files: list[str], pyramid: int, level: Any, channels: list[str]) -> None:
        self.pyramid, self.level, self.channels = pyramid, level.level, channels
        self.depths, data = level.focal_planes, level.datasets[0]
        sizes = {"Z": len(self.depths), "C": len(channels), "S": data.samples_per_pixel}
        sizes |= {"Y": level.size.height, "X": level.size.width}
        dtype, tile = f"u{-(-data.bits // 8)}", data.tile_size
        super().__init__(files[0], sizes, dtype, (tile.height, tile.width), "DICOM")
        self.files = files

    def read_plane(
        self, at: dict[str, int], channels: slice, rows: slice, columns: slice
    ) -> np.ndarray:
        size = columns.stop - columns.start, rows.stop - rows.start
        region = (columns.start, rows.start), self.level, size, self.depths[at["Z"]]
        slide = self.handle(lambda: _open(self.files))
        with decoding(self.path):
            planes = [
                slide.read_region(*region, name, self.pyramid, threads=1, as_array=True)
                for name in self.channels[channels]
            ]
        return np.stack([np.atleast_3d(plane) for plane in planes])

    def overviews(self) -> list[Reader]:
        levels = self.handle(lambda: _open(self.files)).pyramids[self.pyramid].levels
        return [
            _ChannelsReader(self.files, self.pyramid, level, self.channels)
            for level in levels
            if level.level > self.level and set(level.optical_paths) == set(self.channels)
        ]


def channels_source(files: list[str], volumes: list[str], how: ReadOptions) -> Source:
    """Return a slide or a side picture. The `volumes` are those of its `files` that are levels."""
    with _open(files) as slide, silenced(UserWarning):
        bases = [pyramid.base_level for pyramid in slide.pyramids]
        _check_levels(volumes, bases)
        images = ["slide"] if len(bases) == 1 else [f"slide {n}" for n in range(len(bases))]
        sides = {"label": slide.read_label} if slide.labels else {}
        sides |= {"macro": slide.read_overview} if slide.overviews else {}
        place = choose_series(files[0], [*images, *sides], how.series)
        if place >= len(images):
            held = HeldPicture(
                files[0], [*sides.values()][place - len(images)](as_array=True), "DICOM"
            )
            held.files = files
            return among(held.source(Metadata()), place, images, [*sides])
        paths = _optical_paths(bases[place])
        reader = _ChannelsReader(files, place, bases[place], [*paths])
        source = reader.source(_metadata(bases[place], [*paths.values()]))
    # The last tile is the one that a file which was cut short loses first.
    reader.read(tuple(slice(size - 1, size) for size in reader.shape))
    return among(source, place, images, [*sides])


def _check_levels(volumes: list[str], bases: list[Any]) -> None:
    """wsidicom passes over a file that it cannot read, and would give a smaller level instead."""
    import pydicom

    width = max(base.size.width for base in bases)
    used = {data.instance_uid for base in bases for data in base.datasets}
    for file in volumes:
        data = pydicom.dcmread(file, stop_before_pixels=True)
        if data.get("TotalPixelMatrixColumns", 0) >= width and data.SOPInstanceUID not in used:
            raise unsupported(file, "a level that wsidicom cannot open")


def _metadata(level: Any, paths: list[Any]) -> Metadata:
    steps = {"X": level.mpp.width, "Y": level.mpp.height}
    gaps = np.diff(level.focal_planes)
    if len(gaps) and np.allclose(gaps, gaps[0], rtol=1e-3):
        steps["Z"] = gaps.mean()
    names = [str(item.get("OpticalPathDescription") or "").strip() for item in paths]
    optics = [
        channel_optics(
            None,
            None,
            na=item.get("ObjectiveLensNumericalAperture"),
            excitation=item.get("IlluminationWaveLength"),
        )
        for item in paths
    ]
    data = level.datasets[0]
    return measured(
        steps,
        paths[0].get("ObjectiveLensPower"),
        band_names=names if any(names) else [],
        band_colors=[_color(item) for item in paths],
        bits=data.bits,
        optics=optics,
        icc=paths[0].get("ICCProfile") if data.samples_per_pixel == 3 else None,
    )


def _color(path: Any) -> str:
    """Return the colour at the bright end of a channel's palette."""
    with contextlib.suppress(AttributeError, IndexError):
        palette = path.PaletteColorLookupTableSequence[0]
        tables = [
            palette.get(f"Segmented{name}PaletteColorLookupTableData")
            or getattr(palette, f"{name}PaletteColorLookupTableData")
            for name in _COLORS
        ]
        # An entry of 8 bits may lie in either byte of its word.
        return bytes(table[-1] or table[-2] for table in tables).hex().upper()
    return ""
