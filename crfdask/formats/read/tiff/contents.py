"""Which images a TIFF holds: series of a dialect, or pages that form a stack or a document.

tifffile groups plain pages by their compression, overlooks their own tags, and takes any page of
half the size for a pyramid's level. So plain pages are grouped here.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from tifffile import TiffFile, TiffPage, TiffPageSeries

from crfdask.formats.declared import IMAGES
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.tiff.pixels import Pages, TiffReader, page_at, series_of
from crfdask.formats.read.tiff.scanners import side_pictures

_PLAIN = ("generic", "uniform", "shaped")
_SLIDES = ("svs", "ndpi", "scn", "bif", "qpi", "philips")
_SIDE_PICTURE = re.compile(r"(label|macro|thumbnail|map|overview|probability)( image)?", re.I)
# Pages that differ in one of these are no stack: orientation, resolution, palette, colour, XMP,
# IPTC, georeferencing and nodata.
_OWN_TAGS = (274, 282, 283, 296, 320, 338, 34675, 700, 33723, 33550, 33922, 34264, 34735, 42113)
_LARGEST_COMPARED = 2048


class Contents(NamedTuple):
    """The image to read, and the attributes of `Source` that tell of the others."""

    image: Pages
    series: int
    series_names: tuple[str, ...]
    side_pictures: frozenset[int]
    pages: tuple[str, ...] = ()


def is_infrared(page: TiffPage) -> bool:
    """Tell SilverFast's infrared page from the transparency mask that it claims to be."""
    return bool(page.is_mask and page.photometric != 4 and np.max(page.bitspersample) > 1)


def find_contents(path: str, file: TiffFile, how: ReadOptions) -> Contents:
    """Choose the image that the options ask for."""
    numbers = [i for i, found in enumerate(file.series) if not found.keyframe.is_mask]
    images: list[Pages] = [*(numbers or range(len(file.series)))]
    first = file.series[0]
    is_plain = first.kind in _PLAIN or (first.kind == "imagej" and len(first) < len(file.pages))
    is_whole = len(file.series) == 1 and first.kind == "shaped" and len(first) >= len(file.pages)
    units: list[Pages] = []
    if numbers and is_plain and not is_whole and len(file.pages) > 1 and how.version > 1:
        images, units = _regroup(path, file, numbers)
    found = [series_of(file, image) for image in images]
    names = given = tuple(image.name or "" for image in found)
    if first.kind in _SLIDES and how.version > 1:
        images, names = _with_side_pictures(file, images, names)
        found = [series_of(file, image) for image in images]
    side = frozenset(
        place
        for place, image in enumerate(found)
        if _SIDE_PICTURE.fullmatch(names[place])
        or image.keyframe.is_reduced
        or (units and not {*_indices(file, images[place])} & {_indices(file, u)[0] for u in units})
    )
    labels = [f"page {number}" for number in range(1, len(units) + 1)]
    if how.series in labels:
        return Contents(units[labels.index(str(how.series))], 0, ("",), frozenset())
    # A side picture also answers to the name that the file gives it.
    wanted = dict(zip(given, names, strict=False)).get(str(how.series), how.series)
    place = choose_series(path, list(names), wanted, _main_image(found, side))
    if how.series is not None or len(images) - len(side) < 2 or not units:
        return Contents(images[place], place, names, side)
    indices = tuple(index for unit in units for index in _indices(file, unit))
    holds_all = not any(isinstance(u, int) and file.series[u].is_truncated for u in units)
    if holds_all and _are_alike(file, indices):
        return Contents(indices, 0, ("",), frozenset())
    return Contents(images[place] if place else units[0], place, names, side, tuple(labels))


def declared_sizes(file: TiffFile, contents: Contents) -> dict[str, int]:
    """Return what a dialect's description counts, and the images with any pages that it omits."""
    series, declared = series_of(file, contents.image), {}
    if file.is_lsm and contents.series == 0:
        axes = {"X": "X", "Y": "Y", "Z": "Z", "T": "Time", "C": "Channels", "P": "P", "M": "M"}
        items = file.lsm_metadata or {}
        declared = {axis: int(items.get(f"Dimension{name}", 1)) or 1 for axis, name in axes.items()}
    if series.kind in (*_PLAIN, "imagej"):
        return declared
    levels = [level for one in file.series for level in one.levels]
    # Counting first spares loading the pages of a long stack.
    if sum(map(len, levels)) < len(file.pages):
        used = {page.offset for level in levels for page in level if page is not None}
        sides = side_pictures(file) if series.kind in _SLIDES else {}
        rest = [page_at(file, n) for n, page in enumerate(file.pages) if page.offset not in used]
        rest = [page for page in rest if not (page.is_mask or page.is_reduced)]
        declared[IMAGES] = len(contents.series_names) + sum(p.index not in sides for p in rest)
    return declared


def _with_side_pictures(
    file: TiffFile, images: list[Pages], given: tuple[str, ...]
) -> tuple[list[Pages], tuple[str, ...]]:
    """Return a slide's images and their names, with the same words for every scanner."""
    names = [name.lower() if _SIDE_PICTURE.fullmatch(name) else name for name in given]
    firsts = [series_of(file, image).keyframe.index for image in images]
    for index, name in side_pictures(file).items():
        if index in firsts:
            names[firsts.index(index)] = name
        else:
            images, names = [*images, (index,)], [*names, name]
    return images, tuple(names)


def _main_image(images: Sequence[TiffPageSeries], side: frozenset[int]) -> int:
    """Return the place of the image proper, which need not come before its label or thumbnail."""
    places = [place for place in range(len(images)) if place not in side] or range(len(images))
    areas = {i: images[i].keyframe.imagelength * images[i].keyframe.imagewidth for i in places}
    first, largest = places[0], max(places, key=areas.__getitem__)
    is_thumbnail = images[first].kind == "generic" and 16 * areas[first] <= areas[largest]
    return largest if is_thumbnail or images[first].kind in _SLIDES else first


def _regroup(path: str, file: TiffFile, numbers: list[int]) -> tuple[list[Pages], list[Pages]]:
    """Return the images that ``--series`` counts, and the whole file's parts in order."""
    real = _real_pages(path, file)
    images: list[Pages] = []
    units: list[Pages] = []
    for number in numbers:
        indices = _indices(file, number)
        is_array = file.series[number].kind in ("shaped", "imagej")
        if real.isdisjoint(indices):
            images.append(number)
        elif is_array or len(indices) == 1:
            images.append(number)
            units.append(number)
        else:
            singles = [(index,) for index in indices if index in real]
            images += [number] if _are_alike(file, indices) else singles
            units += singles
        real.difference_update(indices)
    rest = [(index,) for index in sorted(real)]
    return images + rest, sorted(units + rest, key=lambda unit: _indices(file, unit)[0])


def _indices(file: TiffFile, image: Pages) -> tuple[int, ...]:
    if isinstance(image, tuple):
        return image
    series = file.series[image]
    if series.kind == "generic":
        return tuple(page.index for page in series if page is not None and not page.is_subifd) or (
            -1,
        )
    return tuple(range(series.keyframe.index, series.keyframe.index + len(series)))


def _are_alike(file: TiffFile, indices: Sequence[int]) -> bool:
    def traits(index: int) -> str:
        page = page_at(file, index)
        # A stack of ours has one mask for all its pages, after the last.
        has_mask = index != indices[-1] and page_at(file, index + 1).is_mask
        layout = page.shaped, page.dtype, page.bitspersample, page.is_mask, has_mask
        tags = [np.asarray(page.tags.valueof(code)).tolist() for code in _OWN_TAGS]
        colour = 2 if page.photometric == 6 and page.compression == 7 else page.photometric
        return repr([layout, int(colour), tags[0] or 1, tags[1:]])

    return len(set(map(traits, indices))) == 1


def _real_pages(path: str, file: TiffFile) -> set[int]:
    """Return the pages that are not another page's mask, infrared, thumbnail or pyramid level."""
    real: list[TiffPage] = []
    for index in range(len(file.pages)):
        page = page_at(file, index)
        if is_infrared(page):
            real += [] if real and fits_infrared(real[-1], page) else [page]
        elif page.is_mask or page.is_reduced or (real and _is_copy(path, page, real[-1])):
            continue
        elif len(real) == 1 and 16 * real[0].size <= page.size and _is_copy(path, real[0], page):
            real = [page]
        else:
            real.append(page)
    return {page.index for page in real}


def fits_infrared(picture: TiffPage, infrared: TiffPage) -> bool:
    """Tell whether an infrared page can be read as one more band of a picture."""
    same = infrared.shape == picture.shaped[2:4] and infrared.dtype == picture.dtype
    return same and not picture.extrasamples and picture.photometric in (1, 2)


def _is_copy(path: str, small: TiffPage, large: TiffPage) -> bool:
    """Tell whether a page that does not say so shows another one at a smaller size."""
    down, across = large.imagelength / small.imagelength, large.imagewidth / small.imagewidth
    slack = 1.5 / min(small.imagelength, small.imagewidth)
    if small.is_multipage or 297 in small.tags or down < 1.5 or abs(down / across - 1) > slack:
        return False
    side = max(min(64, int(_LARGEST_COMPARED / down)), 1)
    spans = [
        slice(n // 2 - min(side, n) // 2, n // 2 + min(side, n) // 2) for n in small.shaped[2:4]
    ]
    edges = [
        np.rint(np.arange(span.start, span.stop + 1) * factor).astype(int)
        for span, factor in zip(spans, (down, across), strict=True)
    ]
    shrunk = _grey(path, large, *(slice(cuts[0], cuts[-1]) for cuts in edges))
    if min(shrunk.shape) < 4:
        return False
    for axis, cuts in enumerate(edges):
        shrunk = np.add.reduceat(shrunk, cuts[:-1] - cuts[0], axis)
    shrunk = shrunk / np.outer(*map(np.diff, edges))
    shown = _grey(path, small, *spans)
    # A blank middle says nothing, and then only a pyramid's levels are tiled.
    if not (shown.std() and shrunk.std()):
        return bool(small.is_tiled and np.allclose(shown, shrunk))
    return bool(
        np.corrcoef(shown.ravel(), shrunk.ravel())[0, 1] > (0.5 if small.is_tiled else 0.95)
    )


def _grey(path: str, page: TiffPage, rows: slice, columns: slice) -> np.ndarray:
    reader = TiffReader(path, (page.index,), series_of(page.parent, (page.index,)), "", False)
    key = tuple({"Y": rows, "X": columns}.get(letter, slice(0, 1)) for letter in reader.axes)
    pixels = reader.read(key).reshape(rows.stop - rows.start, columns.stop - columns.start)
    return np.nan_to_num(np.abs(pixels.astype(complex)))
