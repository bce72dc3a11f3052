"""Finding the images among the datasets of an HDF5 file. Each is a series, named by its path."""

import contextlib
import math
import posixpath
import re
from dataclasses import dataclass, field
from typing import Any

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.gdal.drivers import find_driver
from crfdask.formats.read.gdal.opening import open_gdal
from crfdask.formats.read.hdf5.imaris import imaris_images, imaris_source
from crfdask.formats.read.hdf5.metadata import describe
from crfdask.formats.read.hdf5.pixels import (
    KIND,
    Hdf5Reader,
    linked_file,
    missing_part,
    opened,
    text_of,
)
from crfdask.formats.source import Source

# A dataset with fewer rows or columns than a patch is a table, unless the file has nothing else.
_LEAST_SIDE = 8
_DERIVED = re.compile(r"label|mask|seg|instance|ground_?truth|flat_?field|dark|white", re.I)


@dataclass
class _Found:
    """A dataset, the file that holds it, and each group that lists it with its name there."""

    dataset: Any
    home: str
    names: list[str] = field(default_factory=list)
    groups: list[Any] = field(default_factory=list)


def open_hdf5(path: str, size: int, how: ReadOptions) -> Source:
    """Open one image of an HDF5 file of `size` bytes."""
    driver = "HDF5"
    with contextlib.suppress(InputError):
        driver = find_driver(path)
    # netCDF and the formats of hydrography are HDF5 too, and GDAL knows where they lie.
    if not driver.startswith("HDF5"):
        return open_gdal(path, size, how, driver)
    with opened(path) as file, contextlib.ExitStack() as others:
        if imaris_images(file):
            return imaris_source(path, file, how)
        return _source(path, file, how, others)


def _source(path: str, file: Any, how: ReadOptions, others: contextlib.ExitStack) -> Source:
    arrays, broken = _walk(path, file, others)
    signal = _signal(file)
    wanted = str(signal if how.series is None else how.series).strip("/")
    images = [one for one in arrays if sorted(one.dataset.shape)[-2] >= _LEAST_SIDE] or arrays
    named = [one for one in arrays if wanted in one.names]
    if not named and not wanted.isdecimal():
        named = [one for one in arrays if wanted in map(posixpath.basename, one.names)]
    if broken and (wanted in broken or not images):
        raise missing_part(path, broken.get(wanted) or next(iter(broken.values())))
    if not images:
        raise InputError(
            f"{location.redact(path)} is {KIND} with no array of numbers in rows and columns. "
            "Choose a file with an image in it."
        )
    if len(named) == 1 and not str(how.series).isdecimal():
        images += [] if any(one is named[0] for one in images) else named
        place = next(number for number, one in enumerate(images) if one is named[0])
    else:
        usual = max(range(len(images)), key=lambda number: _rank(images[number]))
        place = choose_series(path, [one.names[0] for one in images], how.series, usual)
    chosen = images[place]
    is_nexus = any("NX_class" in group.attrs for group in chosen.groups)
    reader = Hdf5Reader(path, chosen.home, chosen.dataset, "NeXus" if is_nexus else "HDF5")
    names = tuple(one.names[0] for one in images)
    source = Source(
        reader, *describe(chosen.dataset, chosen.groups), series=place, series_names=names
    )
    absent = (f"{name}, whose file {target} is absent" for name, target in broken.items())
    return source.lacking("the file's other datasets and attributes", *absent)


def _rank(found: _Found) -> tuple[bool, bool, int]:
    """Rank first what NeXus marks as the signal, and last what is named as labels or a flat."""
    name = posixpath.basename(found.names[0])
    is_signal = any(
        _own_signal(group) == posixpath.basename(listed)
        for group, listed in zip(found.groups, found.names, strict=True)
    )
    is_signal |= text_of(found.dataset.attrs.get("signal")) == "1"
    return is_signal, not _DERIVED.search(name), math.prod(found.dataset.shape)


def _own_signal(group: Any) -> str:
    return text_of(group.attrs.get("signal"))


def _signal(file: Any) -> str:
    """Return the dataset that NeXus names as the one to show, if any."""
    group, parts = file, []
    # An entry, perhaps a sub-entry, and its data.
    for _ in range(3):
        name = text_of(group.attrs.get("default"))
        link = group.get(name, getlink=True) if name else None
        if link is None or hasattr(link, "filename") or name not in group:
            break
        group = group[name]
        parts.append(name)
    return posixpath.join(*parts, _own_signal(group))


def _walk(
    path: str, file: Any, others: contextlib.ExitStack
) -> tuple[list[_Found], dict[str, str]]:
    """Return the arrays of numbers, and by name the files of the links that lead nowhere."""
    arrays: dict[Any, _Found] = {}
    broken, files, seen, queue = {}, {path: file}, {file["/"].id}, [("", path, file)]
    for prefix, home, group in queue:
        for key in group:
            name, link, place = f"{prefix}{key}", group.get(key, getlink=True), home
            if not hasattr(link, "filename"):
                member = group.get(key)
            elif target := linked_file(home, link.filename):
                if (place := target) not in files:
                    files[place] = others.enter_context(opened(place))
                member = files[place].get(link.path)
            else:
                broken[name] = link.filename
                continue
            if hasattr(member, "keys") and member.id not in seen:
                seen.add(member.id)
                queue.append((f"{name}/", place, member))
            elif _is_array(member):
                found = arrays.setdefault(member.id, _Found(member, _home_of(member, place)))
                found.names.append(name)
                found.groups.append(group)
    return list(arrays.values()), broken


def _home_of(dataset: Any, place: str) -> str:
    """A soft link may have led on to another file."""
    return place if location.is_remote(place) else location.normalise(dataset.file.filename)


def _is_array(member: Any) -> bool:
    shape = getattr(member, "shape", None) or ()
    return len(shape) > 1 and min(shape) > 0 and member.dtype.kind in "biufc"
