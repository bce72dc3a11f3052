"""The files beside an image that say where it lies."""

import errno
from collections.abc import Iterable

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.metadata import Metadata
from crfdask.formats.read.choices import ReadOptions

# Six numbers need far fewer bytes. A server may answer any name with the image itself.
_LONGEST_WORLD_FILE = 4096


def _places(path: str, names: Iterable[tuple[str, str]]) -> list[str]:
    return list(dict.fromkeys(location.sibling(path, start + ending) for start, ending in names))


def _world_names(path: str) -> list[tuple[str, str]]:
    stem, _, suffix = location.name_of(path).rpartition(".")
    return [(stem, ending) for ending in (f".{suffix[:1]}{suffix[-1:]}w", f".{suffix}w", ".wld")]


def _world_files(path: str) -> list[str]:
    names = _world_names(path)
    # Each name may cost a request, so capitals are tried only where the image has them.
    if not location.name_of(path).rpartition(".")[2].islower():
        names += [(stem, case(end)) for case in (str.upper, str.lower) for stem, end in names]
    return _places(path, names)


def _usual_places(path: str) -> list[str]:
    name = location.name_of(path)
    names = [(name, ".aux.xml"), *_world_names(path)]
    if not location.is_remote(path):
        stem = name.rpartition(".")[0]
        names += [(name, ".msk"), *((stem, e) for e in (".tab", ".rpb", "_rpc.txt", ".rpc"))]
        names += [(start, ending.swapcase()) for start, ending in names]
    return _places(path, names)


def sidecars(path: str, how: ReadOptions) -> list[str]:
    """Return the files beside `path` that may give it georeferencing or a mask."""
    found = []
    for place in dict.fromkeys([*_usual_places(path), *_world_files(path)]):
        try:
            found += [place] if location.if_present(location.stat, place) else []
        except OSError as error:
            if error.errno != errno.ENAMETOOLONG:
                raise
    return fingerprinted(path, found) if how.in_part else found


def fingerprinted(path: str, found: list[str]) -> list[str]:
    """Return the sidecars that are part of an input's identity.

    Stored runs were begun without the others, and would be taken for another job.
    """
    is_signed = location.is_remote(path) and "?" in path
    return [] if is_signed else [place for place in found if place in _usual_places(path)]


def with_world_file(metadata: Metadata, path: str, how: ReadOptions) -> Metadata:
    """Add what GDAL overlooks: the world file of a URL, and the ``.prj`` that goes with any."""
    if location.is_remote(path) and not (metadata.transform or metadata.gcps or how.in_part):
        metadata = metadata.replace(transform=_transform_beside(path))
    if metadata.transform and not metadata.crs:
        metadata = metadata.replace(crs=_crs_beside(path))
    return metadata


def _transform_beside(url: str) -> list[float] | None:
    for place in _world_files(url):
        found = location.if_present(location.stat, place)
        if found is None or (found["size"] or 0) > _LONGEST_WORLD_FILE:
            continue
        text = (location.read_bytes(place) or b"").decode("utf-8-sig", "replace")
        try:
            a, d, b, e, x, y = map(float, text.replace(",", ".").split()[:6])
        except ValueError:  # GDAL passes over such a file too.
            continue
        if a * e != b * d:
            # A world file places the first pixel's centre, and a transform its corner.
            return [a, b, x - a / 2 - b / 2, d, e, y - d / 2 - e / 2]
    return None


def _crs_beside(path: str) -> str | None:
    from rasterio.crs import CRS

    stem = location.name_of(path).rpartition(".")[0]
    for beside in _places(path, [(stem, ".prj"), (stem, ".PRJ")]):
        text = location.if_present(location.read_bytes, beside)
        if text and text.strip():
            try:
                crs = CRS.from_wkt(text.decode("utf-8-sig", "replace").strip())
            except ValueError:
                raise InputError(
                    f"{location.redact(beside)} holds no CRS in WKT. Correct it, or move it away."
                ) from None
            # ESRI's WKT has no codes, and a GeoTIFF is understood best with one.
            code = crs.to_epsg(100)
            return str((CRS.from_epsg(code) if code else crs).to_wkt())
    return None
