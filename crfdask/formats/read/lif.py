"""Leica's LIF files. liffile finds the images, and windows are read from them in place."""

from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.metadata import Metadata
from crfdask.formats.optics import channel_optics, emission_in, positive
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.npy import read_raw
from crfdask.formats.read.optional import library
from crfdask.formats.read.planes import PlaneReader, among, measured
from crfdask.formats.reader import damaged, unsupported
from crfdask.formats.source import Source
from crfdask.stored import Json

# By Leica's number, from 1. E and W are the emitted and the exciting wavelength.
_LETTERS = "XYZTEANUWML"
_TILES = "M"
_DESCRIPTION = "Data/Image/ImageDescription"
_SETTINGS = "Data/Image/Attachment[@Name='HardwareSetting']"
_CAMERAS = f"{_SETTINGS}/ATLCameraSettingDefinition//WideFieldChannelInfo"
# Steps are wanted in micrometres and seconds.
_UNITS = {"m": 1e6, "mm": 1e3, "um": 1.0, "µm": 1.0, "s": 1.0, "ms": 1e-3}
_COLORS = {"red": "FF0000", "green": "00FF00", "blue": "0000FF", "cyan": "00FFFF"}
_COLORS |= {"magenta": "FF00FF", "yellow": "FFFF00", "gray": "FFFFFF", "grey": "FFFFFF"}


class _Dimension(NamedTuple):
    size: int
    stride: int
    step: float


class _LifReader(PlaneReader):
    """One image, or one tile of a tile scan. liffile would read a whole plane for each window."""

    def __init__(self, path: str, image: Element, block: Any, tile: int) -> None:
        channels, dimensions = _channels(image), _dimensions(image)
        types = {_dtype(channel) for channel in channels}
        if len(types) != 1:
            raise unsupported(path, "channels of different types")
        (self.stored_dtype,) = types
        self.strides = {axis: dimension.stride for axis, dimension in dimensions.items()}
        starts = [int(channel.attrib["BytesInc"]) for channel in channels]
        # Colours lie within one pixel, and the tag of each tells red from blue.
        samples = [
            c for c, start in zip(channels, starts, strict=True) if start < self.strides["X"]
        ]
        samples.sort(key=lambda channel: channel.get("ChannelTag", ""))
        self.samples = [int(c.attrib["BytesInc"]) // self.stored_dtype.itemsize for c in samples]
        last = max(starts) + sum((d.size - 1) * d.stride for d in dimensions.values())
        steps_back = min(*starts, *self.strides.values()) < 0
        if last + self.stored_dtype.itemsize > block.size or steps_back or not samples:
            raise damaged(path, "an image claims more pixels than it holds")
        first = block.offset + tile * self.strides.get(_TILES, 0)
        self.starts = [first + start for start in starts[:: len(samples)]]
        sizes = {axis: d.size for axis, d in reversed(dimensions.items()) if axis != _TILES}
        sizes |= {"C": len(self.starts), "S": len(samples)}
        super().__init__(path, sizes, self.stored_dtype, (1, sizes["X"]), "LIF")

    def read_plane(
        self, at: dict[str, int], channels: slice, rows: slice, columns: slice
    ) -> np.ndarray:
        plane = sum(index * self.strides[axis] for axis, index in at.items())
        pixel, line, height = self.strides["X"], self.strides["Y"], self.sizes["Y"]
        found = []
        for start in self.starts[channels]:
            # Where channels alternate by line, a later one's last stride would leave the block.
            skip = (start - self.starts[0]) % line
            span = slice(skip + columns.start * pixel, skip + columns.stop * pixel)
            raw = read_raw(
                self.path, start + plane - skip, (height, line), np.dtype("u1"), (rows, span)
            )
            values = raw.reshape(len(raw), -1, pixel).view(self.stored_dtype)
            found.append(values[..., self.samples])
        return np.stack(found)


def open_lif(path: str, size: int, how: ReadOptions) -> Source:
    """Open one image of a LIF file of `size` bytes."""
    liffile = library("liffile", path, "a LIF file")
    try:
        with location.open_file(path) as stream, liffile.LifFile(stream) as file:
            root, blocks = file.xml_element, file.memory_blocks
    except MemoryError:  # The library makes room for as many bytes as a header claims.
        raise damaged(path, "a header claims more text than the file holds") from None
    images, others = [], []
    for name, element in _elements(root.findall("Element/Children/Element") or [*root]):
        dimensions = _dimensions(element)
        if {"X", "Y"} <= set(dimensions) and _channels(element):
            tiles = dimensions[_TILES].size if _TILES in dimensions else 1
            images += [
                (f"{name}/tile {n + 1}" if tiles > 1 else name, element, n) for n in range(tiles)
            ]
        elif _memory(element).get("Size", "0") != "0":
            others.append(f"{name}, which is no ordinary image")
    if not images:
        raise InputError(
            f"{location.redact(path)} holds no image that crfdask reads. Export one as TIFF."
        )
    names = [name for name, _, _ in images]
    place = choose_series(path, names, how.series)
    _, image, tile = images[place]
    block = blocks.get(_memory(image).get("MemoryBlockID"))
    if block is None or block.offset + block.size > size:
        raise damaged(path, f"it is truncated, and lacks pixels of {names[place]}")
    source = _LifReader(path, image, block, tile).source(_metadata(image))
    sizes = {axis: one.size for axis, one in _dimensions(image).items() if axis != _TILES}
    source = source.replace(declared=sizes | {"C": len(_channels(image))})
    return among(source, place, names).lacking("the rest of the LIF's XML", *others)


def _elements(elements: list[Element], folder: str = "") -> Iterator[tuple[str, Element]]:
    """Walk the project. Older releases of liffile list only one of two images with one name."""
    for element in elements:
        name = folder + element.get("Name", "")
        yield name, element
        yield from _elements(element.findall("Children/Element"), f"{name}/")


def _memory(element: Element) -> dict[str, str]:
    return next((memory.attrib for memory in element.iterfind("Memory")), {})


def _channels(image: Element) -> list[Element]:
    channels = image.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    return sorted(channels, key=lambda channel: int(channel.attrib["BytesInc"]))


def _dtype(channel: Element) -> np.dtype:
    size = next(size for size in (1, 2, 4, 8) if 8 * size >= int(channel.attrib["Resolution"]))
    return np.dtype(f"<{'f' if channel.get('DataType') == '1' else 'u'}{size}")


def _dimensions(image: Element) -> dict[str, _Dimension]:
    """Return the axes that have several items, the fastest first, or none if one is unknown."""
    found = {}
    items = image.findall(f"{_DESCRIPTION}/Dimensions/DimensionDescription")
    for item in sorted(items, key=lambda item: int(item.attrib["BytesInc"])):
        size, number = int(item.attrib["NumberOfElements"]), int(item.attrib["DimID"])
        if size > 1:
            if not 0 < number <= len(_LETTERS) or _LETTERS[number - 1] in found:
                return {}
            # The length runs from the first centre to the last.
            length = positive(item.get("Length", "").lstrip("-"))
            step = length * _UNITS.get(item.get("Unit", ""), 0) / (size - 1)
            found[_LETTERS[number - 1]] = _Dimension(size, int(item.attrib["BytesInc"]), step)
    if "Y" not in found and (rows := next((axis for axis in found if axis in "ZT"), None)):
        # A line that is scanned in depth or in time makes a picture too.
        found["Y"] = found[rows] if rows == "Z" else found[rows]._replace(step=0.0)
        del found[rows]
    return found


def _metadata(image: Element) -> Metadata:
    channels = _channels(image)
    settings = image.findall("Data/Image/Attachment//*[@Magnification]")
    return measured(
        {axis: found.step for axis, found in _dimensions(image).items() if axis in "XYZT"},
        settings and settings[0].get("Magnification"),
        band_names=_channel_names(image, channels),
        band_colors=[_COLORS.get(channel.get("LUTName", "").lower(), "") for channel in channels],
        bits=max(int(channel.attrib["Resolution"]) for channel in channels),
        optics=_optics(image, len(channels)),
    )


def _optics(image: Element, count: int) -> list[Json]:
    main = next(image.iterfind(f"{_SETTINGS}/*[@NumericalAperture]"), Element(""))
    confocal = [_confocal(main, scan, band) for scan, band in _detectors(image)]
    cameras = [{"wavelength": one.get("EmissionWavelength")} for one in image.iterfind(_CAMERAS)]
    lens = {"na": main.get("NumericalAperture"), "index": main.get("RefractionIndex")}
    found = next(one for one in (confocal, cameras, [Json()] * count) if len(one) == count)
    rows = image.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription[@DimID='2']")
    lens["line_scan"] = None if any(int(y.attrib["NumberOfElements"]) > 1 for y in rows) else "1"
    name, immersion = main.get("ObjectiveName"), main.get("Immersion")
    return [channel_optics(name, immersion, **lens, **light) for light in found]


def _confocal(main: Element, scan: Element, band: Element) -> Json:
    left, right = (positive(band.get(f"{side}World")) for side in ("Left", "Right"))
    if not (wavelength := emission_in(left, right)):
        return {}
    lines = [one for one in scan.iter("LaserLineSetting") if positive(one.get("IntensityDev"))]
    lasers = [positive(line.get("LaserLine")) for line in lines]
    stated = main.attrib | scan.attrib
    reference = positive(stated.get("EmissionWavelengthForPinholeAiryCalculation")) or wavelength
    return {
        "wavelength": wavelength,
        "excitation": max((laser for laser in lasers if laser < wavelength), default=0),
        "pinhole": positive(stated.get("PinholeAiry")) * reference / wavelength,
        "pinhole_diameter": positive(stated.get("Pinhole")) * _UNITS["m"],
    }


def _channel_names(image: Element, channels: list[Element]) -> list[str]:
    """Return the names from the first place that has one for each channel."""
    cameras = image.findall(_CAMERAS)
    candidates = (
        [c.findtext("ChannelProperty[Key='DyeName']/Value", "") for c in channels],
        [band.get("DyeName", "") for _, band in _detectors(image)],
        [camera.get("UserDefName") or camera.get("FluoCubeName", "") for camera in cameras],
    )
    names = next((names for names in candidates if len(names) == len(channels) and any(names)), [])
    return [name.removeprefix("Leica/") for name in names]


def _detectors(image: Element) -> Iterator[tuple[Element, Element]]:
    """Yield the scan and the band of light of each confocal detector that is switched on."""
    scans = image.findall(f"{_SETTINGS}//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    for scan in scans or image.findall(f"{_SETTINGS}/ATLConfocalSettingDefinition"):
        bands = {band.get("Channel"): band for band in scan.iter("MultiBand")}
        for detector in scan.iterfind("DetectorList/Detector[@IsActive='1']"):
            yield scan, bands.get(detector.get("Channel"), Element(""))
