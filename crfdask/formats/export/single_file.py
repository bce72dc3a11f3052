"""From a finished store to one file, in the format that its name asks for."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

from crfdask.errors import InputError, RunError
from crfdask.formats import location
from crfdask.formats.encoding import Encoding
from crfdask.formats.export import FileFormat, format_of, is_store_name, jpeg
from crfdask.formats.export.losses import GEOREFERENCING, applying
from crfdask.formats.export.publishing import publish, workspace
from crfdask.formats.export.raster import Raster
from crfdask.formats.labels import label_names, left_behind, stored_labels
from crfdask.formats.metadata import Metadata
from crfdask.formats.read.opening import open_source
from crfdask.formats.source import Source
from crfdask.formats.store.collection import read_parts
from crfdask.formats.store.conventions import store_warnings
from crfdask.formats.store.layout import StoreLayout
from crfdask.formats.store.writer import Store, unfinished
from crfdask.stored import Json


def check_export(
    source: Source,
    out: str | os.PathLike[str],
    *,
    zarr_format: int = 2,
    encoding: Encoding | None = None,
) -> list[str]:
    """Before any work, refuse pixels that `out` cannot hold, and warn of whatever else."""
    out = os.fspath(out)
    encoding, of_labels = _settled(encoding or Encoding(), label_names(source))
    if is_store_name(out):
        layout = StoreLayout.of(source, zarr_format, compression=encoding.compression)
        warnings = store_warnings(layout)
    else:
        raster = Raster.of("", StoreLayout.of(source, zarr_format), {}).replace(encoding=encoding)
        warnings = format_of(out, not raster.layout.is_ome).check(raster)
    unread = f"The output will lack {', '.join(source.unread)}. Keep the input if that matters."
    return applying(warnings | of_labels | {unread: bool(source.unread)})


def _settled(encoding: Encoding, labels: list[str]) -> tuple[Encoding, dict[str, bool]]:
    """Return the encoding for an image with these label pictures, and the warnings about them."""
    if not encoding.keep_label:
        return encoding, left_behind(labels)
    none = {"The input has no label or macro picture to keep.": not labels}
    return dataclasses.replace(encoding, keep_label=bool(labels)), none


def check_several(out: str, count: int, keep_label: bool = False) -> None:
    """Refuse an output that cannot hold this many images."""
    if count == 1 or is_store_name(out):
        return
    if keep_label and not format_of(out).LABELS_SEVERAL:
        raise InputError(
            f"{location.redact(out)} cannot hold a label beside {count} images. Write .ome.tif or "
            ".zarr, or put {series} in the name for a file each."
        )
    if not format_of(out).HOLDS_SEVERAL:
        raise InputError(
            f"{location.redact(out)} can hold one image, and there are {count}. Write .tif or "
            ".zarr, put {series} in the name for a file each, or choose one with --series."
        )


def filled_name(out: str) -> str:
    """Return the file beside `out` that shows which of its pixels were filled."""
    stem, _, suffix = location.name_of(out).rpartition(".")
    return location.sibling(out, f"{stem}.filled.{suffix}")


def export(
    store_url: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    encoding: Encoding | None = None,
) -> list[str]:
    """Convert a finished store to one file, in bounded memory. Return the warnings.

    The file appears only when it is complete. If the store records filled pixels, they go to a
    mask beside it, ``NAME.filled.tif`` or ``NAME.filled.png``.
    """
    store_url, out = location.normalise(store_url), location.normalise(out)
    images = _images(store_url)
    if is_store_name(out):
        raise InputError(f"{location.redact(out)} would be a store too. Name a .tif or .png file.")
    asked, labels = encoding or Encoding(), stored_labels(images[0].url, images[0].record)
    encoding, of_labels = _settled(asked, list(labels))
    check_several(out, len(images), encoding.keep_label)
    images = [image.replace(encoding=encoding) for image in images]
    record = with_encoding(images[0].record, asked.to_json())
    images[0] = images[0].replace(record=record, labels=labels if encoding.keep_label else {})
    is_geo = any(image.metadata.is_georeferenced for image in images)
    has_filled = any(image.layout.with_filled for image in images)
    file_format, beside = format_of(out, is_geo), filled_name(out)
    warnings = [warning for image in images for warning in applying(file_format.check(image))]
    warnings += applying(of_labels)
    for path in [out, beside] if has_filled else [out]:
        if not location.is_remote(path) and Path(path).is_dir():
            raise InputError(f"{path} is a folder. Name a file.")
        if not overwrite and location.stat(path) is not None:
            raise InputError(f"{location.redact(path)} exists. Use --overwrite to replace it.")
    files = {out: (images, file_format)}
    if has_filled:
        # The mask lands first, so that the image is never there without it.
        masks = [_filled(image) for image in images if image.layout.with_filled]
        files = {beside: (masks, format_of(beside, is_geo)), **files}
    try:
        with workspace(out) as folder:
            for number, (rasters, its_format) in enumerate(files.values()):
                warnings += _write(its_format, rasters, folder / str(number))
            for number, path in enumerate(files):
                publish(folder / str(number), path)
    except OSError as error:
        raise RunError(
            location.redact(f"Cannot write {out}: {error}. Free some space, and export again.")
        ) from error
    if not has_filled and (_read_stamp(beside) or {}).get("layer") == "filled":
        location.remove(beside)
    return list(dict.fromkeys(warnings))


def with_encoding(record: Json, encoding: Json) -> Json:
    """Return a record that tells of this encoding, and of no other."""
    rest = {name: value for name, value in record.items() if name != "encoding"}
    return rest | {"encoding": encoding} if encoding else rest


def _write(file_format: FileFormat, rasters: Sequence[Raster], path: Path) -> list[str]:
    """Write a file. If JPEG's quality is left open, take the best at which a slide fits."""
    encoding = rasters[0].encoding
    path.unlink(missing_ok=True)
    if encoding.quality or not encoding.is_lossy:
        file_format.write(rasters, path)
        return []
    limit = jpeg.most_bytes(rasters)
    for quality, step in jpeg.settings_to_try(rasters, limit):
        chosen = {"encoding": dataclasses.replace(encoding, quality=quality), "color_step": step}
        _write(file_format, [raster.replace(**chosen) for raster in rasters], path)
        if path.stat().st_size <= limit:
            break
    growth = jpeg.MOST_GROWTH * path.stat().st_size / limit
    lowered = (
        f"The JPEG quality is {quality}{', with colour at half resolution' * (step > 1)}, so that "
        f"the file is only {growth:.2f} times the size of its source. --quality sets another."
    )
    return [lowered] if (quality, step) != jpeg.BEST else []


def _images(url: str) -> list[Raster]:
    """Return the images of a finished store or collection."""
    parts = read_parts(url)
    if parts is not None and not parts["finished"]:
        raise unfinished(url)
    images = []
    for number, name in enumerate(parts["names"] if parts else [""]):
        store = Store.open(location.join(url, str(number)) if parts else url)
        if not store.finished:
            raise unfinished(url)
        images.append(Raster.of(store.url, store.layout, store.record).replace(name=name))
    if parts:  # The first page tells a later run which job made the whole file.
        whole = images[parts["record"]["first"]].record
        images[0] = images[0].replace(record=whole | parts["record"])
    return images


def _filled(image: Raster) -> Raster:
    """Return the record of filled pixels, as one band if all bands were filled alike."""
    placing = (*GEOREFERENCING, "gcp_crs", "spacing", "origin", "dpi", "fits_headers")
    metadata = Metadata(**{name: getattr(image.metadata, name) for name in placing})
    bands = image.layout.shape[-3]
    filled = Raster(image.url, image.layout, image.record, metadata, 1, "filled")
    for plane in image.planes if bands > 1 else ():
        for rows, columns in filled.blocks(bands):
            flags = filled.read(plane, range(bands), rows, columns)
            if (flags != flags[0]).any():
                return Raster(image.url, image.layout, image.record, metadata, bands, "filled")
    return filled


def read_record(path: str | os.PathLike[str]) -> Json | None:
    """Return how an exported TIFF or PNG was made, or None if it is not a whole file of ours."""
    return (_read_stamp(location.normalise(path)) or {}).get("record")


def _read_stamp(path: str) -> Json | None:
    try:
        open_source(path)  # It notices a file that was cut short.
        return format_of(path).read_stamp(path)
    except (OSError, ValueError, KeyError):
        return None
