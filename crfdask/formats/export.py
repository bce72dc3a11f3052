"""From a finished store to one file: TIFF, OME-TIFF, Cloud Optimized GeoTIFF or PNG."""

from __future__ import annotations

import contextlib
import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from crfdask.errors import InputError, RunError
from crfdask.formats import location
from crfdask.formats.conventions import is_rotated
from crfdask.formats.layout import Layout
from crfdask.formats.metadata import RECORD_KEY, Metadata
from crfdask.formats.raster import Raster
from crfdask.formats.source import Source
from crfdask.formats.store import Store

MAX_PNG_PIXELS = 1 << 28
MAX_PNG_SIDE = 1_000_000
_MAX_TIFF_BANDS = 65_535
_SUFFIXES = {
    "ome": (".ome.tif", ".ome.tiff"),
    "tiff": (".tif", ".tiff"),
    "png": (".png",),
    "zarr": (".zarr",),
}
_GEOREFERENCING = {"crs": "CRS", "transform": "transform", "gcps": "GCPs", "rpcs": "RPCs"}


def _kind(out: str, metadata: Metadata) -> str:
    name = location.name_of(out).lower()
    kind = next((kind for kind, suffixes in _SUFFIXES.items() if name.endswith(suffixes)), None)
    if kind is None:
        raise InputError(
            f"Cannot tell the format of {location.redact(out)} from its name. End it with .zarr, "
            ".tif, .ome.tif or .png."
        )
    return "cog" if kind == "tiff" and metadata.is_georeferenced else kind


def check_export(source: Source, out: str | os.PathLike[str], *, zarr_format: int = 2) -> list[str]:
    """Check, before any work, that the format of `out` can hold the image.

    Returns
    -------
    list of str
        A warning for each thing that the format cannot hold.

    Raises
    ------
    InputError
        If it cannot hold the pixels.
    """
    return _check(Layout.of(source, zarr_format), _kind(os.fspath(out), source.metadata))


def _check(layout: Layout, kind: str) -> list[str]:
    check = {"zarr": _check_zarr, "png": _check_png, "ome": _check_ome}.get(kind, _check_tiff)
    return [warning for warning, applies in check(layout).items() if applies]


def _lost(name: str, metadata: Metadata, items: dict[str, str]) -> dict[str, bool]:
    lost = [words for item, words in items.items() if getattr(metadata, item) not in (None, [], {})]
    warning = f"{name} cannot hold the {', '.join(lost)}. Write .tif or .zarr to keep everything."
    return {warning: bool(lost)}


def _check_zarr(layout: Layout) -> dict[str, bool]:
    metadata, is_geo = layout.metadata, not layout.is_ome
    moved = [letter for letter in layout.lead_letters if letter not in "TZQI"]
    is_folded = any(len(held) > 1 for held in layout.dimensions.values())
    later = "`crfdask export` to .tif restores"
    return {
        f"OME-Zarr has only the axes t, c, z, y and x, so {layout.axes} is stored as "
        f"{''.join(layout.dimensions)}yx. {later} the axes.": layout.is_ome
        and (is_folded or bool(moved)),
        "Zarr viewers do not apply the ICC profile, so colours may look different there. It is "
        f"stored, and {later} it.": bool(metadata.icc),
        f"Zarr viewers show {metadata.color.upper()} as separate channels. {later} the "
        "colours.": metadata.color in ("cmyk", "lab"),
        "GDAL does not read a rotated transform, GCPs or RPCs from Zarr. They are stored, and "
        f"{later} them.": is_rotated(metadata) or bool(metadata.gcps or metadata.rpcs),
        f"GDAL does not read a mask or alpha as such from Zarr. It is stored, and {later} it.": (
            is_geo and bool(layout.mask_bands or metadata.alpha)
        ),
        "GDAL and xarray do not apply a scale or offset that differs between bands. It is stored, "
        f"and {later} it.": len(set(zip(metadata.scales, metadata.offsets, strict=True))) > 1,
        "GDAL 3.10 and older cannot read this Zarr 3 store. Use --zarr-format 2 for them.": (
            is_geo and layout.zarr_format == 3
        ),
    }


def _check_png(layout: Layout) -> dict[str, bool]:
    metadata, (*lead, bands, height, width) = layout.metadata, layout.shape
    obstacles = {
        f"{layout.dtype} values": layout.dtype not in (np.uint8, np.uint16),
        f"{math.prod(lead)} planes": math.prod(lead) > 1,
        f"{metadata.color.upper()} colour": metadata.color in ("cmyk", "lab"),
        f"{bands} bands": bands not in (1, 3),
        "premultiplied alpha": metadata.alpha == "premultiplied",
        f"{height:,} × {width:,} pixels in a file that other programs would open": (
            height * width > MAX_PNG_PIXELS or max(height, width) > MAX_PNG_SIDE
        ),
    }
    for obstacle in (obstacle for obstacle, applies in obstacles.items() if applies):
        raise InputError(f"PNG cannot hold {obstacle}. Write .tif or .zarr.")
    items = _GEOREFERENCING | {"nodata": "nodata value", "scales": "scale and offset"}
    return _lost("PNG", metadata, items | {"band_names": "band names", "units": "units"}) | {
        "PNG has no mask, so it is written as alpha.": layout.mask_bands > 0,
        "PNG cannot show zero as white, so the picture will look like a negative. Write .tif to "
        "keep its look.": metadata.color == "inverted",
        "PNG will show the three channels as red, green and blue.": (
            bands == 3 and metadata.color != "rgb"
        ),
    }


def _check_ome(layout: Layout) -> dict[str, bool]:
    from crfdask.formats.export_tiff import ome_xml

    if layout.dtype.name in ("int64", "uint64", "float16"):
        raise InputError(f"OME-TIFF cannot hold {layout.dtype} values. Write .tif or .zarr.")
    ome_xml(Raster("", layout, {}, layout.metadata, layout.layers["image"]))
    return (
        _lost("OME-TIFF", layout.metadata, _GEOREFERENCING)
        | {
            "OME-TIFF cannot hold the mask. Write .tif or .zarr to keep it.": layout.mask_bands > 0,
        }
        | _check_png_color(layout.metadata)
    )


def _check_tiff(layout: Layout) -> dict[str, bool]:
    metadata, planes = layout.metadata, math.prod(layout.shape[:-3])
    is_geo = metadata.is_georeferenced
    if is_geo and planes * layout.layers["image"] > _MAX_TIFF_BANDS:
        raise InputError(f"A GeoTIFF cannot hold {planes:,} planes. Write .zarr.")
    return _check_png_color(metadata) | {
        f"A GeoTIFF has no axis but bands, so the {planes} planes become bands, one plane after "
        "another.": is_geo and planes > 1,
        "A GeoTIFF is written with float32 in place of float16.": is_geo and layout.dtype == "f2",
        "A GeoTIFF cannot hold both a transform and GCPs, so the GCPs are left out.": bool(
            metadata.transform and metadata.gcps
        ),
        "A TIFF has one mask for all bands, so a pixel is masked if any band is.": (
            layout.mask_bands > 1
        ),
    }


def _check_png_color(metadata: Metadata) -> dict[str, bool]:
    gamma = int(metadata.png_color.get("gAMA", "b18f"), 16)
    is_unusual = abs(gamma - 45455) > 1000 or "cICP" in metadata.png_color
    return {
        "TIFF cannot hold the PNG's gamma, so the picture may look different. Write .png to keep "
        "it.": is_unusual and not metadata.icc and "sRGB" not in metadata.png_color
    }


def filled_name(out: str) -> str:
    """Return the file beside `out` that shows which of its pixels were filled."""
    stem, _, suffix = location.name_of(out).rpartition(".")
    return location.sibling(out, f"{stem}.filled.{suffix}")


def export(
    store_url: str | os.PathLike[str], out: str | os.PathLike[str], *, overwrite: bool = False
) -> list[str]:
    """Convert a finished store to one file, losslessly and in bounded memory.

    The file appears only when it is complete. If the store records filled pixels, they go to a
    mask beside it, ``NAME.filled.tif`` or ``NAME.filled.png``.

    Parameters
    ----------
    out
        A path or URL that ends with ``.tif``, ``.ome.tif`` or ``.png``.

    Returns
    -------
    list of str
        A warning for each thing that the format cannot hold.
    """
    store, out = Store.open(store_url), location.normalise(out)
    store.as_input()
    layout, metadata = store.layout, store.layout.metadata
    kind, beside = _kind(out, metadata), filled_name(out)
    if kind == "zarr":
        raise InputError(f"{location.redact(out)} would be a store too. Name a .tif or .png file.")
    warnings = _check(layout, kind)
    for path in [out, beside] if layout.with_filled else [out]:
        if not location.is_remote(path) and Path(path).is_dir():
            raise InputError(f"{path} is a folder. Name a file.")
        if not overwrite and location.stat(path) is not None:
            raise InputError(f"{location.redact(path)} exists. Use --overwrite to replace it.")
    image = Raster(store.url, layout, store.record, metadata, layout.layers["image"])
    files = {out: (image, kind)}
    if layout.with_filled:
        # The mask lands first, so that the image is never there without it.
        files = {beside: (_filled(image), _kind(beside, metadata)), **files}
    try:
        with _workspace(out) as folder:
            for number, (raster, its_kind) in enumerate(files.values()):
                _write(raster, its_kind, folder / str(number))
            for number, path in enumerate(files):
                _publish(folder / str(number), path)
    except OSError as error:
        raise RunError(
            location.redact(f"Cannot write {out}: {error}. Free some space, and export again.")
        ) from error
    if not layout.with_filled and (_read_stamp(beside) or {}).get("layer") == "filled":
        location.remove(beside)
    return warnings


def _filled(image: Raster) -> Raster:
    """Return the record of filled pixels, as one band if all bands were filled alike."""
    placing = (*_GEOREFERENCING, "gcp_crs", "spacing", "origin", "dpi")
    metadata = Metadata(**{name: getattr(image.metadata, name) for name in placing})
    bands = image.layout.shape[-3]
    filled = Raster(image.url, image.layout, image.record, metadata, 1, "filled")
    for plane in image.planes if bands > 1 else ():
        for rows, columns in filled.blocks(bands):
            flags = filled.read(plane, range(bands), rows, columns)
            if (flags != flags[0]).any():
                return Raster(image.url, image.layout, image.record, metadata, bands, "filled")
    return filled


@contextlib.contextmanager
def _workspace(out: str) -> Iterator[Path]:
    """Yield a hidden folder on the disk of `out`, and clear those of exports that were killed."""
    import filelock

    if location.is_remote(out):
        with tempfile.TemporaryDirectory(prefix="crfdask-export-") as name:
            yield Path(name)
        return
    folder = Path(out).with_name(f".{Path(out).name}.crfdask-export")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / "lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"Another export is writing {out}. Wait for it to end.") from None
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error.strerror}. Choose another folder.") from None
    with lock:
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _write(raster: Raster, kind: str, path: Path) -> None:
    path.unlink(missing_ok=True)
    if kind == "png":
        from crfdask.formats.export_png import write_png

        write_png(raster, path)
    elif kind == "cog":
        from crfdask.formats.export_cog import write_cog

        write_cog(raster, path)
    else:
        from crfdask.formats.export_tiff import write_tiff

        write_tiff(raster, path, ome=kind == "ome")


def _publish(complete: Path, out: str) -> None:
    if location.is_remote(out):
        system, inner = location.filesystem(out)
        with location.network_errors(out):
            system.put_file(str(complete), inner)
        return
    with complete.open("rb+") as file:
        os.fsync(file.fileno())
    complete.replace(out)


def read_record(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """Return how an exported TIFF or PNG was made, or None if it is not a whole file of ours."""
    return (_read_stamp(location.normalise(path)) or {}).get("record")


def _read_stamp(path: str) -> dict[str, Any] | None:
    from crfdask.formats.opening import open_source

    try:
        source = open_source(path)
        if source.reader.format == "PNG":
            from crfdask.formats.png import read_chunks

            return json.loads(read_chunks(path, (location.stat(path) or {})["size"])[1][RECORD_KEY])
        import tifffile

        from crfdask.formats.tiff_metadata import read_stamp
        from crfdask.formats.tiff_reader import complaints

        with complaints(), location.open_file(path) as file, tifffile.TiffFile(file) as opened:
            return read_stamp(opened.pages.first)
    except (OSError, ValueError, KeyError):
        return None
