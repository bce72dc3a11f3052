"""Nikon's ND2 files, through the nd2 library. Each stage position is a series."""

import math
import mmap
import weakref
from typing import Any

import numpy as np

from crfdask.formats import location
from crfdask.formats.declared import PLANES
from crfdask.formats.metadata import Metadata
from crfdask.formats.optics import channel_optics, positive
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.optional import library
from crfdask.formats.read.planes import PlaneReader, among, measured
from crfdask.formats.reader import WHOLE_BYTES, damaged, decoding, unsupported
from crfdask.formats.source import Source
from crfdask.stored import Json

_POSITIONS = "P"
_LOOPS = {"TimeLoop": "T", "NETimeLoop": "T", "ZStackLoop": "Z", "XYPosLoop": _POSITIONS}
_OTHER_LOOP = "U"
_LAST_WORDS = (b"ND2 CHUNK MAP SIGNATURE", b"LABORATORY IMAGING ND BOX MAP")


def _open(path: str) -> Any:
    nd2 = library("nd2", path, "an ND2 file")
    stream = location.open_file(path)
    file = nd2.ND2File(stream)
    weakref.finalize(file, stream.close)
    return file


class _Nd2Reader(PlaneReader):
    def __init__(self, path: str, file: Any, loops: dict[str, int], position: int) -> None:
        stored = file.attributes
        self.loops, self.position, self.acquired = loops, position, stored.sequenceCount
        sizes = {axis: count for axis, count in loops.items() if axis != _POSITIONS}
        sizes |= {"C": stored.channelCount or 1, "Y": stored.heightPx, "X": stored.widthPx}
        sizes["S"] = file.components_per_channel
        is_raw = not file.is_legacy and stored.compressionType != "lossless"
        # The library maps a raw local file into memory. Of any other it reads a whole frame.
        self.is_mapped = is_raw and not location.is_remote(path)
        self.is_bgr = sizes["S"] == 3 and not file.is_legacy
        block = 1 if self.is_mapped else sizes["Y"], sizes["X"]
        super().__init__(path, sizes, file.dtype, block, "ND2")
        self.frame_shape = tuple(sizes[axis] for axis in "CYXS")
        if not self.is_mapped and math.prod(self.frame_shape) * self.dtype.itemsize > WHOLE_BYTES:
            self.decodes_whole("a frame", "save it uncompressed, and read it from a disk")

    def read_plane(
        self, at: dict[str, int], channels: slice, rows: slice, columns: slice
    ) -> np.ndarray:
        number = 0
        for axis, count in self.loops.items():
            number = number * count + at.get(axis, self.position)
        window = channels, rows, columns, slice(None, None, -1 if self.is_bgr else 1)
        if number >= self.acquired:
            return np.broadcast_to(self.dtype.type(0), self.frame_shape)[window]
        with decoding(self.path):
            file = self.handle(lambda: _open(self.path))

            def frame() -> np.ndarray:
                return file.read_frame(number).reshape(self.frame_shape)

            if not self.is_mapped:
                return self.piece(number, frame)[window]
            view = frame()
            pixels = view[window].copy()
        _release(view)
        return pixels


def _release(view: Any) -> None:
    """Give back the pages of a mapped file, which Dask would count as the worker's memory."""
    while isinstance(view, np.ndarray):
        view = view.base
    if isinstance(view, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        view.madvise(mmap.MADV_DONTNEED)


def open_nd2(path: str, size: int, how: ReadOptions) -> Source:
    """Open one position of an ND2 file of `size` bytes."""
    if size < 40 or not location.read_range(path, size - 40, 32).startswith(_LAST_WORDS):
        raise damaged(path, "it is truncated, and lacks the index at its end")
    file = _open(path)
    if file.attributes.compressionType == "lossy" and not file.is_legacy:
        raise unsupported(path, "lossy compression")
    loops = {_LOOPS.get(loop.type, _OTHER_LOOP): loop for loop in file.experiment}
    if len(loops) < len(file.experiment):
        raise unsupported(path, "two loops of one kind")
    points = loops[_POSITIONS].parameters.points if _POSITIONS in loops else []
    counts = {axis: loop.count for axis, loop in loops.items()}
    names = [point.name or "" for point in points] or [""] * counts.get(_POSITIONS, 1)
    place = choose_series(path, names, how.series)
    reader = _Nd2Reader(path, file, counts, place)
    source = among(reader.source(_metadata(file, loops)), place, names)
    # The library passes over the kinds of loop that it does not know.
    source = source.replace(declared={PLANES: reader.acquired // len(names)})
    if reader.acquired < (planned := math.prod(counts.values())):
        stopped = f"The acquisition stopped after {reader.acquired} of {planned} frames."
        source = source.replace(remarks=(f"{stopped} The rest read as zero.",))
    return source.lacking("the ND2's other settings, frame times, regions and binary layers")


def _metadata(file: Any, loops: dict[str, Any]) -> Metadata:
    channels = file.metadata.channels or []
    steps: dict[str, float] = {}
    if channels and channels[0].volume.axesCalibrated[0]:
        steps |= zip("XY", channels[0].volume.axesCalibration, strict=False)
    if "Z" in loops:
        steps["Z"] = abs(loops["Z"].parameters.stepUm)
    if "T" in loops:
        steps["T"] = _interval(loops["T"].parameters) / 1e3
    names = [one.channel.name for one in channels]
    return measured(
        steps,
        channels and channels[0].microscope.objectiveMagnification,
        band_names=names if any(names) else [],
        band_colors=[bytes(one.channel.color[:3]).hex().upper() for one in channels],
        bits=file.attributes.bitsPerComponentSignificant,
        optics=[_optics(one.microscope, one.channel) for one in channels],
    )


def _optics(microscope: Any, channel: Any) -> Json:
    is_transmitted = "brightfield" in microscope.modalityFlags
    return channel_optics(
        microscope.objectiveName,
        None,
        na=microscope.objectiveNumericalAperture,
        index=microscope.immersionRefractiveIndex,
        wavelength=None if is_transmitted else channel.emissionLambdaNm,
        excitation=channel.excitationLambdaNm,
        pinhole_diameter=microscope.pinholeDiameterUm,
    )


def _interval(timing: Any) -> float:
    """Return the milliseconds between frames, or 0 if the phases of the experiment differ."""
    phases = getattr(timing, "periods", [timing])
    if len({phase.periodMs for phase in phases}) != 1:
        return 0.0
    # A microscope that cannot keep up runs slower than it was told to.
    return positive(phases[0].periodDiff.avg) or positive(phases[0].periodMs)
