"""Zarr input: OME-Zarr, xarray's and GDAL's stores and bare arrays, in folders, zips or buckets."""

import contextlib
import itertools
import json
import math
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.axes import canonical_items
from crfdask.formats.metadata import RECORD_KEY, Metadata
from crfdask.formats.optics import optics_in_ome
from crfdask.formats.quiet import silenced
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.zarr.metadata import (
    NODE_DOCUMENTS,
    cf_metadata,
    ome_attributes,
    ome_metadata,
    unread_attributes,
)
from crfdask.formats.reader import Key, Reader, check_piece, damaged, decoding
from crfdask.formats.source import Source
from crfdask.formats.store.collection import read_parts
from crfdask.formats.store.fingerprint import fingerprint_chunks
from crfdask.formats.store.layout import OVERVIEWS
from crfdask.formats.store.writer import MANIFEST, Store, unfinished
from crfdask.stored import Json, check_version

_DEEPEST_GROUP = 4
# These turn stored bytes into Python objects, and so could run code.
_UNSAFE_CODECS = ("pickle", "msgpack", "json")


def _open_node(path: str, zipped: bool, key: str = "", **options: Any) -> Any:
    import zarr
    from zarr.storage import FsspecStore, LocalStore, ZipStore

    store: Any
    if zipped and location.is_remote(path):
        from fsspec.implementations.zip import ZipFileSystem

        files = ZipFileSystem(location.open_file(path, 1 << 20), skip_instance_cache=True)
        store = FsspecStore.from_mapper(files.get_mapper(), read_only=True)
    elif zipped:
        store = ZipStore(path, mode="r")
    elif location.is_remote(path):
        from crfdask.formats.read.zarr.remote import RemoteStore

        store = RemoteStore(path)
    else:
        store = LocalStore(path, read_only=True)
    # zarr remarks on stray files, and on codecs outside its specification.
    with silenced(UserWarning):
        return zarr.open(store, mode="r", path=key, **options)


class _ZarrReader(Reader):
    is_store = True

    def __init__(self, path: str, zipped: bool, array: Any, name: str) -> None:
        super().__init__(path, array.shape, array.dtype, array.chunks, name)
        self.zipped, self.key, self.zarr_format = zipped, array.path, array.metadata.zarr_format
        self.smaller: list[str] = []

    def overviews(self) -> list[Reader]:
        with decoding(self.path):
            arrays = [_open_node(self.path, self.zipped, key) for key in self.smaller]
        return [_ZarrReader(self.path, self.zipped, array, self.format) for array in arrays]

    def _array(self) -> Any:
        return self.handle(
            lambda: _open_node(self.path, self.zipped, self.key, zarr_format=self.zarr_format)
        )

    def read(self, key: Key) -> np.ndarray:
        with decoding(self.path):
            return np.asarray(self._array()[key], self.dtype)

    def fingerprint(self) -> Json:
        if self.zipped:
            return super().fingerprint()
        array = self._array()
        return fingerprint_chunks(
            location.join(self.path, self.key),
            self.shape,
            array.shards or array.chunks,
            array.metadata.encode_chunk_key,
            ["zarr.json"] if self.zarr_format == 3 else [".zarray", ".zattrs"],
        )


def _zip_root(path: str) -> str:
    """Return the folder of the store within a zip file."""
    with location.open_file(path) as file:
        if not zipfile.is_zipfile(file):
            raise damaged(path, "it is truncated")
        names = [name.rpartition("/") for name in zipfile.ZipFile(file).namelist()]
    roots = [folder for folder, _, name in names if name in NODE_DOCUMENTS]
    if not roots:
        raise InputError(
            f"{location.redact(path)} is a zip file with no Zarr store in it. Unpack it."
        )
    return min(roots, key=len)


def _exists(path: str, key: str) -> bool:
    return location.if_present(location.stat, location.join(path, key)) is not None


def _as_stored(group: Any) -> Any:
    """Return a group without its consolidated metadata, which is stale once an array has grown."""
    import zarr

    if group.metadata.consolidated_metadata is None:
        return group
    options = {"path": group.path, "zarr_format": group.metadata.zarr_format}
    return zarr.open_group(group.store, mode="r", use_consolidated=False, **options)


def _images(group: Any, depth: int = 0) -> Iterator[tuple[Any, Json | str]]:
    """Yield each image as its group with its multiscales entry, or with its array's name."""
    import zarr

    ome = ome_attributes(group)
    multiscales = ome.get("multiscales")
    if isinstance(multiscales, list) and all("datasets" in entry for entry in multiscales):
        yield from ((group, entry) for entry in multiscales)
        return
    # A web server lists nothing, so OME's own tables of contents come first.
    children = [well["path"] for well in ome.get("plate", {}).get("wells", [])]
    children += [image["path"] for image in ome.get("well", {}).get("images", [])]
    if not children and "bioformats2raw.layout" in ome:
        children = list(itertools.takewhile(group.__contains__, map(str, itertools.count())))
    members = [(name, group[name]) for name in children] or sorted(
        group.members(), key=lambda m: m[0]
    )
    helpers = " ".join(
        str(node.attrs.get(key, "")) for _, node in members for key in ("coordinates", "bounds")
    )
    derived = (OVERVIEWS, "masks") if RECORD_KEY in group.attrs else ()
    for name, node in members:
        if isinstance(node, zarr.Group):
            if depth < _DEEPEST_GROUP and name not in derived:
                yield from _images(node, depth + 1)
        elif node.ndim > 1 and name not in helpers.split():
            yield group, name


def _name(group: Any, entry: Json | str, root: str) -> str:
    folder = group.path.removeprefix(root).strip("/")
    return (
        f"{folder}/{entry}".strip("/")
        if isinstance(entry, str)
        else folder or str(entry.get("name") or "")
    )


def _parent(path: str) -> Any:
    """Return the group round an array that the user named directly, if there is one."""
    folder = location.parent(path)
    with contextlib.suppress(ValueError):
        if folder and any(_exists(folder, name) for name in ("zarr.json", ".zgroup")):
            return _as_stored(_open_node(folder, False))
    return None


def open_zarr(path: str, size: int, how: ReadOptions) -> Source:
    """Open one image of a Zarr store, which is a folder or a zip file of `size` bytes."""
    shown, zipped = location.redact(path), size > 0
    if not zipped and (parts := read_parts(path)) is not None:
        if not parts["finished"]:
            raise unfinished(path)
        place = choose_series(path, parts["names"], how.series)
        source = Store.open(location.join(path, str(place))).as_input()
        pages = tuple(parts["names"]) if how.series is None else ()
        return source.replace(series=place, series_names=tuple(parts["names"]), pages=pages)
    if not zipped and _exists(path, MANIFEST):
        choose_series(path, [""], how.series)
        return Store.open(path).as_input()
    if not (zipped or any(_exists(path, name) for name in NODE_DOCUMENTS)):
        location.stat(location.join(path, NODE_DOCUMENTS[0]))  # It raises if all is forbidden.
        if path.startswith("http") or location.list_folder(path) is None:
            raise InputError(f"{shown} does not exist. Check the path.")
        raise InputError(
            f"{shown} is a folder, and not a Zarr store. Name an image in it, or use a "
            "pipeline file for all of them."
        )
    import zarr

    root = _zip_root(path) if zipped else ""
    with silenced(UserWarning):
        node = _open_node(path, zipped, root)
        if not isinstance(node, zarr.Group):
            choose_series(path, [""], how.series)
            group = None if zipped else _parent(path)
            levels = [] if group is None else ome_attributes(group).get("multiscales", [])
            for entry in levels if isinstance(levels, list) else ():
                for level, dataset in enumerate(entry.get("datasets", [])):
                    if dataset["path"] == location.name_of(path):
                        return _source(path, zipped, node, group, entry, level)
            return _source(path, zipped, node, group, None)
        images = list(_images(node)) or list(_images(_as_stored(node)))
        if not images:
            raise InputError(f"{shown} lists no image. Name an array inside it.")
        names = [_name(group, entry, root) for group, entry in images]
        sizes = [group[e].size if isinstance(e, str) else math.inf for group, e in images]
        place = choose_series(path, names, how.series, sizes.index(max(sizes)))
        source = _listed_image(path, zipped, *images[place])
        if "bioformats2raw.layout" in ome_attributes(node) and not source.metadata.history:
            source = source.described(optics=_optics(node, place) or source.metadata.optics)
        source = source.lacking(*["the layout of the plate"] * ("plate" in ome_attributes(node)))
    return source.replace(series=place, series_names=tuple(names))


def _listed_image(path: str, zipped: bool, listed: Any, entry: Json | str) -> Source:
    """Open an image by its own documents. A table of contents only says where they are."""
    group, multiscale = _as_stored(listed), None
    if isinstance(entry, str):
        name = entry
    else:
        place = ome_attributes(listed)["multiscales"].index(entry)
        multiscale = ome_attributes(group)["multiscales"][place]
        name = multiscale["datasets"][0]["path"]
    if (array := group.get(name)) is None:
        raise InputError(
            f"{location.redact(path)} lists the array {name!r}, which is not there. Name an array "
            "inside it, or write its metadata again."
        )
    return _source(path, zipped, array, group, multiscale)


def _optics(root: Any, place: int) -> list[Json]:
    """Read the OME-XML that bioformats2raw puts beside its images, which it lists in order."""
    from zarr.core.sync import sync

    # A missing or malformed description does not make the pixels unreadable.
    with contextlib.suppress(PermissionError, LookupError, ElementTree.ParseError):
        if (xml := sync((root.store_path / "OME/METADATA.ome.xml").get())) is not None:
            return optics_in_ome(ElementTree.fromstring(xml.to_bytes()), place)
    return []


def _source(
    path: str, zipped: bool, array: Any, group: Any, multiscale: Any, level: int = 0
) -> Source:
    described = array.metadata.to_dict()
    codecs = json.dumps(
        [described.get(k) for k in ("compressor", "filters", "codecs")], default=repr
    )
    if any(name in codecs.lower() for name in _UNSAFE_CODECS):
        raise InputError(f"{location.redact(path)} stores Python objects. Save it as numbers.")
    size = math.prod(array.chunks) * array.dtype.itemsize
    check_piece(path, size, "a chunk", "rewrite it with smaller chunks")
    if multiscale is None:
        axes, metadata, is_classes = cf_metadata(array, group)
    else:
        axes, metadata, is_classes = ome_metadata(array, group, multiscale, level)
    reader = _ZarrReader(path, zipped, array, "Zarr" if multiscale is None else "OME-Zarr")
    reader.is_bare_array = multiscale is None
    # An array that the user named is a store of its own, with no way to its siblings.
    if multiscale is not None and array.path:
        paths = [dataset["path"] for dataset in multiscale["datasets"][1:]]
        reader.smaller = [f"{group.path}/{name}".lstrip("/") for name in paths]
    stamped = None if group is None or level else group.attrs.get(RECORD_KEY)
    if isinstance(stamped, dict) and "metadata" in stamped:
        check_version(stamped, location.redact(path))
        metadata = _restore(metadata, stamped, canonical_items(array.shape, axes, 1)[-3])
    content = "classes" if is_classes else "intensities"
    unread = unread_attributes(array, group, metadata)
    return Source(reader, axes, metadata, content=content).lacking(*unread)


def _restore(native: Metadata, stamped: Json, bands: int) -> Metadata:
    """Add our own metadata to a copy of our store, which another program may have cropped."""
    kept = Metadata.from_json(stamped["metadata"])
    if bands != stamped.get("bands"):
        return native
    placed = {name: getattr(native, name) for name in ("transform", "origin", "coordinates")}
    return kept.replace(**placed, history=[*kept.history, stamped.get("record", {})])
