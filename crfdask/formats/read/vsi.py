"""Olympus slides, through slideio. The .vsi file holds a preview, and a folder the pixels."""

import functools
import itertools
import re
import threading
from pathlib import Path
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.metadata import Metadata
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.foreign import BIO_FORMATS, not_read
from crfdask.formats.read.optional import check_local, library
from crfdask.formats.read.planes import HeldPicture, PlaneReader, among, measured
from crfdask.formats.read.tiff.opening import open_tiff
from crfdask.formats.reader import WHOLE_BYTES, Reader, decoding, extent, overlaps
from crfdask.formats.source import Source

_KIND = "an Olympus VSI slide"
_SIDE_PICTURES = {"label": "label", "overview": "macro", "macro image": "macro"}
_HAS_PARTS = re.compile(r'"tag":20005,"value":"1"')


def _open(path: str) -> Any:
    slideio = library("slideio", path, _KIND)
    try:
        return slideio.open_slide(path, "VSI")
    except RuntimeError:
        raise not_read(path, f"{_KIND} of a kind that slideio cannot open", BIO_FORMATS) from None


class _VsiReader(PlaneReader):
    def __init__(self, path: str, number: int, scene: Any, level: int = 0) -> None:
        self.number, self.level = number, level
        self.names = [scene.get_channel_name(c) for c in range(scene.num_channels)]
        dtype, described = scene.get_channel_data_type(0), scene.get_zoom_level_info(level)
        # A colour camera's three samples share one name, or have none.
        is_rgb = len(self.names) == 3 and len({*self.names} - {""}) < 2
        height, width = described.size.height, described.size.width
        sizes = {"T": scene.num_t_frames, "Z": scene.num_z_slices, "Y": height, "X": width}
        sizes["S" if is_rgb else "C"] = len(self.names)
        self.tile = described.tile_size.height or height, described.tile_size.width or width
        super().__init__(path, sizes, dtype, self.tile, "VSI")
        if self.tile[0] * self.tile[1] * len(self.names) * self.dtype.itemsize > WHOLE_BYTES:
            self.decodes_whole("a tile", "export it as OME-TIFF")

    def _decode(self, time: int, depth: int, row: int, column: int) -> np.ndarray:
        def start() -> tuple[Any, Any, threading.Lock]:
            slide = _open(self.path)
            return slide, slide.get_scene(self.number), threading.Lock()

        top, left = row * self.tile[0], column * self.tile[1]
        height, width = (
            min(self.tile[0], self.sizes["Y"] - top),
            min(self.tile[1], self.sizes["X"] - left),
        )
        with decoding(self.path):
            _, scene, lock = self.handle(start)
            with lock:
                pixels = scene.read_block_from_level(
                    self.level,
                    (left, top, width, height),
                    slices=(depth, depth + 1),
                    frames=(time, time + 1),
                )
            return pixels.reshape(height, width, self.sizes["C"], -1).transpose(2, 0, 1, 3)

    def read_plane(
        self, at: dict[str, int], channels: slice, rows: slice, columns: slice
    ) -> np.ndarray:
        out = np.empty((*extent((channels, rows, columns)), self.sizes["S"]), self.dtype)
        for parts in itertools.product(*map(overlaps, (rows, columns), self.tile)):
            place, inside, target = zip(*parts, strict=True)
            name = at["T"], at["Z"], *place
            out[:, *target] = self.piece(name, functools.partial(self._decode, *name))[
                channels, *inside
            ]
        return out

    def overviews(self) -> list[Reader]:
        with decoding(self.path):
            slide = _open(self.path)
            scene = slide.get_scene(self.number)
            levels = range(self.level + 1, scene.num_zoom_levels)
            return [_VsiReader(self.path, self.number, scene, level) for level in levels]


def _is_marked(path: str) -> bool:
    return location.read_range(path, 10, 2) == b"IS"


def open_vsi(path: str, size: int, how: ReadOptions) -> Source:
    """Open one image of a slide by its .vsi file."""
    if how.in_part:
        return open_tiff(path, size, how)
    check_local(path, _KIND)
    folder = Path(path).with_name(f"_{Path(path).stem}_")
    slide, parts = _open(path), sorted(folder.glob("*/*.ets"))
    # slideio passes over the images whose files are absent.
    if (listed := len(_HAS_PARTS.findall(slide.raw_metadata))) and not parts:
        raise InputError(
            f"{path} is only the preview of {_KIND}, whose pixels are in {folder}. Put that "
            "folder beside it."
        )
    if not slide.num_scenes or not (listed or (_is_marked(path) and not parts)):
        raise not_read(path, f"{_KIND} in which slideio finds only previews", BIO_FORMATS)
    scenes = [slide.get_scene(number) for number in range(slide.num_scenes)]
    sides = {
        _SIDE_PICTURES[name.lower()]: name
        for name in slide.get_aux_image_names()
        if name.lower() in _SIDE_PICTURES
    }
    names = [scene.name for scene in scenes]
    largest = max(range(len(scenes)), key=lambda n: scenes[n].size[0] * scenes[n].size[1])
    place = choose_series(path, [*names, *sides], how.series, largest)
    if place >= len(scenes):
        picture = slide.get_aux_image([*sides.values()][place - len(scenes)])
        source = HeldPicture(path, picture.read_block(), "VSI").source(Metadata())
    else:
        reader, scene = _VsiReader(path, place, scenes[place]), scenes[place]
        meters = zip("XYZ", (*scene.resolution, scene.z_resolution), strict=True)
        steps = {axis: step * 1e6 for axis, step in meters} | {"T": scene.t_resolution}
        described = {"band_names": reader.names if any(reader.names) else []}
        described["bits"] = scene.get_channel_significant_bits(0)
        source = reader.source(measured(steps, scene.magnification, **described))
    source.reader.files += map(str, parts)
    absent = [f"{listed - len(parts)} image(s) missing from {folder.name}"] * (listed > len(parts))
    return among(source, place, names, [*sides]).lacking("the VSI's other settings", *absent)


def open_vsi_folder(path: str, size: int, how: ReadOptions) -> Source:
    """Open a slide by the folder of its pixels."""
    file = Path(path).parent / f"{Path(path).name[1:-1]}.vsi"
    if not file.is_file():
        raise InputError(
            f"{path} is the folder of {_KIND}, and its .vsi file is missing. Put that beside it."
        )
    return open_vsi(str(file), size, how)
