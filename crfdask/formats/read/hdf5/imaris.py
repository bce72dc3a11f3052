"""Imaris files: a dataset for each level, time and channel, padded to whole chunks."""

import contextlib
import itertools
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np

from crfdask.formats.metadata import Metadata, micrometers_in, unit_name
from crfdask.formats.optics import channel_optics, positive
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.hdf5.pixels import check_dataset, opened, text_of
from crfdask.formats.read.planes import PlaneReader, among, measured
from crfdask.formats.reader import Reader, damaged
from crfdask.formats.source import Source

_FIRST = "ResolutionLevel 0/TimePoint 0/Channel 0/Data"


def imaris_images(file: Any) -> list[str]:
    """Return the groups that hold a file's images, if it has the layout of Imaris."""
    names = (f"DataSet{number or ''}" for number in itertools.count())
    return list(itertools.takewhile(lambda name: f"{name}/{_FIRST}" in file, names))


def _count(group: Any, word: str) -> int:
    return next(number for number in itertools.count() if f"{word} {number}" not in group)


def _texts(group: Any) -> dict[str, str]:
    return {name: text_of(value) for name, value in group.attrs.items()} if group else {}


class _ImarisReader(PlaneReader):
    def __init__(self, path: str, file: Any, image: str, level: int) -> None:
        self.image, self.group = image, f"{image}/ResolutionLevel {level}"
        times = file[self.group]
        first = times["TimePoint 0/Channel 0"]
        data, stated = first["Data"], _texts(first)
        whole = _texts(file.get(_info_name(image) + "/Image")) if level == 0 else {}
        sizes = {"T": _count(times, "TimePoint"), "C": _count(first.parent, "Channel")}
        for axis, padded in zip("ZYX", data.shape, strict=True):
            sizes[axis] = int(stated.get(f"ImageSize{axis}") or whole.get(axis) or padded)
            if sizes[axis] > padded:
                raise damaged(path, "it claims more pixels than it holds")
        super().__init__(path, sizes, data.dtype, (data.chunks or (1, 1, 1))[1:], "Imaris")
        self.files += check_dataset(path, data)

    def read_plane(
        self, at: dict[str, int], channels: slice, rows: slice, columns: slice
    ) -> np.ndarray:
        with opened(self.path) as file:
            time = file[f"{self.group}/TimePoint {at['T']}"]
            numbers = range(channels.start, channels.stop)
            planes = [time[f"Channel {c}/Data"][at["Z"], rows, columns] for c in numbers]
        return np.stack(planes)[..., None]

    def overviews(self) -> list[Reader]:
        with opened(self.path) as file:
            levels = range(1, _count(file[self.image], "ResolutionLevel"))
            return [_ImarisReader(self.path, file, self.image, level) for level in levels]


def _info_name(image: str) -> str:
    return image.replace("DataSet", "DataSetInfo")


def imaris_source(path: str, file: Any, how: ReadOptions) -> Source:
    """Return one image of an Imaris file."""
    images = imaris_images(file)
    place = choose_series(path, images, how.series)
    reader = _ImarisReader(path, file, images[place], 0)
    source = reader.source(_metadata(file.get(_info_name(images[place]), {}), reader.sizes))
    return among(source, place, images).lacking("the other settings and objects of Imaris")


def _metadata(info: Any, sizes: Mapping[str, int]) -> Metadata:
    image, times = _texts(info.get("Image")), _texts(info.get("TimeInfo"))
    channels = [_texts(info.get(f"Channel {number}")) for number in range(sizes["C"])]
    unit = micrometers_in(unit_name(image.get("Unit"))) or 1.0
    steps, colors = {}, []
    for number, axis in enumerate("XYZ"):
        with contextlib.suppress(KeyError, ValueError):
            length = float(image[f"ExtMax{number}"]) - float(image[f"ExtMin{number}"])
            steps[axis] = abs(length) * unit / sizes[axis]
    with contextlib.suppress(KeyError, ValueError, ZeroDivisionError):
        first, last = (datetime.fromisoformat(times[f"TimePoint{n}"]) for n in (1, sizes["T"]))
        steps["T"] = (last - first).total_seconds() / (sizes["T"] - 1)
    with contextlib.suppress(KeyError, ValueError):
        shares = [one["Color"].split() for one in channels]
        colors = [bytes(round(255 * float(x)) for x in rgb).hex().upper() for rgb in shares]
    names = [one.get("Name", "").replace("(name not specified)", "") for one in channels]
    optics = [
        channel_optics(
            None,
            None,
            na=positive(one.get("NumericalAperture")) or image.get("NumericalAperture"),
            index=one.get("RefractionIndexImmersion"),
            wavelength=one.get("LSMEmissionWavelength", "").removesuffix("nm"),
            excitation=one.get("LSMExcitationWavelength", "").removesuffix("nm"),
        )
        for one in channels
    ]
    described = {"band_names": names if any(names) else [], "band_colors": colors}
    return measured(steps, image.get("LensPower"), optics=optics, **described)
