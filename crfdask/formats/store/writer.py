"""The Zarr store that a job writes, tile by tile, from many workers at once.

Until `Store.finish` it holds only chunks and a private manifest, so no Zarr reader opens it.
"""

import json
import os
import shutil
from dataclasses import dataclass
from typing import Self

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.axes import canonical_items, file_items, from_canonical
from crfdask.formats.metadata import strict_json
from crfdask.formats.reader import Key, Reader, decoding, extent, indices, overlaps
from crfdask.formats.source import Source, Window
from crfdask.formats.store import pyramid
from crfdask.formats.store.chunks import SHARD, gathering
from crfdask.formats.store.conventions import store_documents
from crfdask.formats.store.fingerprint import fingerprint_chunks
from crfdask.formats.store.layout import BANDS, PRIVATE, SCRATCH, StoreLayout
from crfdask.formats.store.manifest import check_layout
from crfdask.grid import Rectangle, TileGrid
from crfdask.stored import FORMAT_VERSION, Json, check_version

MANIFEST = f"{PRIVATE}/store.json"
_ROOT_DOCUMENTS = {2: ".zgroup", 3: "zarr.json"}


@dataclass
class Store:
    """A picklable handle on a store, which may be local or at any fsspec URL.

    Attributes
    ----------
    record
        How the image is made: the job's version, settings and noise model.
    """

    url: str
    layout: StoreLayout
    record: Json
    finished: bool = False

    @classmethod
    def create(
        cls,
        url: str | os.PathLike[str],
        source: Source,
        *,
        zarr_format: int = 2,
        tile: int | None = None,
        record: Json,
        with_filled: bool = False,
        compression: str | None = None,
        shard: int | None = None,
    ) -> Self:
        """Start a store with one atomic write. Its chunks are chosen to divide the `tile`."""
        url = location.normalise(url)
        if zarr_format not in _ROOT_DOCUMENTS:
            raise InputError(f"zarr_format must be 2 or 3, not {zarr_format!r}.")
        if tile is not None and tile < 1:
            raise InputError(f"tile must be positive, not {tile}.")
        if cls.state(url) not in ("absent", "empty"):
            raise InputError(f"{location.redact(url)} already exists. Choose another output.")
        layout = StoreLayout.of(source, zarr_format, tile, with_filled, compression, shard).at(url)
        store = cls(url, layout, record)
        store._write_manifest()
        return store

    @classmethod
    def open(cls, url: str | os.PathLike[str]) -> Self:
        """Open a store that crfdask made, whether it is finished or not."""
        url = location.normalise(url)
        stored = location.read_bytes(location.join(url, MANIFEST))
        if stored is None:
            raise InputError(
                f"{location.redact(url)} is not a store that crfdask wrote. Name the .zarr output "
                "of a run."
            )
        with decoding(location.join(url, MANIFEST)):
            manifest = json.loads(stored)
            version = check_version(manifest, location.redact(url))
            layout, record = StoreLayout.from_json(manifest["layout"], version), manifest["record"]
        check_layout(location.join(url, MANIFEST), layout, record)
        return cls(url, layout, record, _has(url, _ROOT_DOCUMENTS[layout.zarr_format]))

    @staticmethod
    def state(url: str | os.PathLike[str]) -> str:
        """Return ``absent``, ``empty``, ``foreign``, ``unfinished`` or ``finished``.

        A folder is ``empty`` too if it holds only the private folder of a run that was killed
        before it could create the store.
        """
        url = location.normalise(url)
        if _has(url, MANIFEST):
            finished = any(_has(url, name) for name in _ROOT_DOCUMENTS.values())
            return "finished" if finished else "unfinished"
        names = location.list_folder(url)
        if names is None:
            return "absent" if location.stat(url) is None else "foreign"
        return "foreign" if set(names) - {PRIVATE} else "empty"

    @property
    def levels(self) -> int:
        """The number of resolutions, the full one included."""
        return self.layout.levels

    def write_tile(
        self,
        plane: tuple[int, ...],
        rows: slice,
        columns: slice,
        window: Window,
        filled: np.ndarray | None = None,
    ) -> dict[str, int]:
        """Write one tile, and return the CRC-32 of each object written, by its key in the store.

        `filled` is true where a value was made up. Such a pixel is no longer masked or transparent.
        """
        layout = self.layout
        rows = slice(*rows.indices(layout.shape[-2])[:2])
        columns = slice(*columns.indices(layout.shape[-1])[:2])
        shape = (layout.shape[-3], *extent((rows, columns)))
        if window.pixels.shape != shape or window.pixels.dtype != layout.dtype:
            found = f"{window.pixels.shape} {window.pixels.dtype}"
            raise ValueError(f"the tile is {found}, not {shape} {layout.dtype}")
        made_up = np.broadcast_to(False if filled is None else filled.astype(bool), shape)
        revealed = made_up.any(axis=0) if filled is not None else made_up[0]
        layers = {"image": list(window.pixels), "filled": list(made_up)}
        if layout.metadata.extra_band:
            if (extra := window.extra) is None:
                raise ValueError(
                    f"the image has {layout.metadata.extra_band}, and the tile has none"
                )
            if layout.metadata.alpha:
                top = 1 if layout.dtype.kind == "f" else np.iinfo(layout.dtype).max
                opaque = 2**layout.metadata.bits - 1 if layout.metadata.bits else top
                extra = np.where(revealed & (extra == 0), opaque, extra)
            layers["image"].append(extra[0])
            layers["filled"].append(np.zeros_like(revealed))
        if layout.mask_bands:
            masked = np.broadcast_to(False if window.masked is None else window.masked, shape)
            layers["masked"] = list(
                masked & ~made_up if layout.mask_bands > 1 else masked[:1] & ~revealed
            )
        checksums: dict[str, int] = {}
        for layer in layout.layers:
            array = layout.array(self.url, layer)
            for band, data in enumerate(layers[layer]):
                checksums |= array.write(layout.outer(plane, band), rows.start, columns.start, data)
        return checksums

    def pyramid_blocks(self, level: int) -> TileGrid:
        """Return the pieces of work that make one level, from 1 up to ``levels - 1``."""
        if not 0 < level < self.levels:
            raise ValueError(f"level {level} is not between 1 and {self.levels - 1}")
        return self.layout.pyramid_blocks(level)

    def build_block(self, level: int, block: Rectangle) -> dict[str, int]:
        """Write one block from the level before it, and return checksums as `write_tile` does."""
        plane, rows, columns = block
        unit = [min(side, SHARD) for side in self.layout.array(self.url, "image", level).unit]
        checksums: dict[str, int] = {}
        with gathering():
            for row, _, _ in overlaps(rows, unit[0]):
                for column, _, _ in overlaps(columns, unit[1]):
                    corner = row * unit[0], column * unit[1]
                    checksums |= self._build_unit(level, tuple(plane), unit, *corner)
        return checksums

    def _build_unit(
        self, level: int, plane: tuple[int, ...], unit: list[int], top: int, left: int
    ) -> dict[str, int]:
        layout = self.layout
        rows, columns = (
            slice(2 * start, min(2 * (start + side), length))
            for start, side, length in zip((top, left), unit, layout.size(level - 1), strict=True)
        )
        checksums: dict[str, int] = {}

        def read(layer: str, band: int) -> np.ndarray:
            array = layout.array(self.url, layer, level - 1)
            return array.read(layout.outer(plane, band), rows, columns)

        def write(layer: str, band: int, data: np.ndarray) -> None:
            array = layout.array(self.url, layer, level)
            checksums.update(array.write(layout.outer(plane, band), top, left, data))

        bands, transparent, masked = layout.shape[-3], None, None
        if layout.metadata.alpha is not None:
            alpha = read("image", bands)
            write("image", bands, pyramid.halve_alpha(alpha))
            masked = transparent = alpha == 0
        elif layout.metadata.infrared:
            write("image", bands, pyramid.halve(read("image", bands)))
        for band in range(bands):
            if band < layout.mask_bands:
                masked = read("masked", band) != 0
                write("masked", band, pyramid.halve_flags(masked, every=True))
                masked = masked if transparent is None else masked | transparent
            write("image", band, pyramid.halve(read("image", band), masked, layout.metadata.nodata))
        for band in range(layout.layers.get("filled", 0)):
            write("filled", band, pyramid.halve_flags(read("filled", band), every=False))
        return checksums

    def finish(self, record: Json) -> None:
        """Write the metadata that makes the store an image to other programs. Safe to repeat."""
        self.record = record
        self._write_manifest()
        for key, document in store_documents(self.url, self.layout, record).items():
            if not isinstance(document, bytes):
                document = json.dumps(strict_json(document), indent=1).encode()
            self._write(key, document, sync=key in _ROOT_DOCUMENTS.values())
        if not location.is_remote(self.url):
            shutil.rmtree(location.join(self.url, SCRATCH), ignore_errors=True)
        self.finished = True

    def unfinish(self) -> None:
        """Hide the store from readers again, before damaged chunks are repaired."""
        for key in reversed(store_documents(None, self.layout, self.record)):
            location.remove(location.join(self.url, key))
        self.finished = False

    def source(self, layer: str = "image", level: int = 0, axes: str | None = None) -> Source:
        """Return what has been written as an image, with the axes of the input by default."""
        layout = self.layout
        axes = axes or layout.axes
        if layer != "image":
            return Source(_StoreReader(self.url, layout, layer, level, axes), axes)
        if layout.metadata.extra_band and not set(axes) & set("CS"):
            axes += "C"
        return Source(_StoreReader(self.url, layout, layer, level, axes), axes, layout.metadata)

    def as_input(self) -> Source:
        """Return the finished image with its bands where the store has them."""
        if not self.finished:
            raise unfinished(self.url)
        layout = self.layout
        letters, held = layout.lead_letters, list(layout.dimensions.values())
        if [BANDS] in held:
            place = sum(len(axes) for axes in held[: held.index([BANDS])])
            letters = letters[:place] + ("S" if "C" in letters else "C") + letters[place:]
        history = [*layout.metadata.history, strict_json(self.record)]
        source = self.source(axes=letters + "YX")
        return source.replace(metadata=layout.metadata.replace(history=history))

    def _write_manifest(self) -> None:
        manifest = {"format_version": FORMAT_VERSION, "layout": self.layout.to_json()}
        self._write(MANIFEST, json.dumps(manifest | {"record": self.record}).encode(), sync=True)

    def _write(self, key: str, data: bytes, *, sync: bool) -> None:
        scratch = location.join(self.url, SCRATCH)
        location.write_bytes(location.join(self.url, key), data, scratch, sync=sync)


def unfinished(url: str) -> InputError:
    """Return the error for reading an output too early."""
    return InputError(
        f"{location.redact(url)} is an unfinished output. Finish it by running the command that "
        "started it again."
    )


def _has(url: str, key: str) -> bool:
    return location.stat(location.join(url, key)) is not None


class _StoreReader(Reader):
    """Reads one level of one layer, in any order of axes that keeps the planes' own order."""

    is_store = True

    def __init__(self, url: str, layout: StoreLayout, layer: str, level: int, axes: str) -> None:
        self.layout, self.layer, self.level, self.axes = layout, layer, level, axes
        array = layout.array(url, layer, level)
        bands = layout.layers[layer] if layer == "image" else layout.shape[-3]
        shape = (*layout.shape[:-3], bands, *layout.size(level))
        blocks = (1,) * (len(shape) - 2) + array.chunk
        name = "OME-Zarr" if layout.is_ome else "Zarr"
        super().__init__(url, file_items(shape, axes), array.dtype, file_items(blocks, axes), name)
        self.is_bare_array = not layout.is_ome
        self.mask_bands = layout.mask_bands if layer == "image" else 0

    def _read(self, layer: str, key: Key) -> np.ndarray:
        array = self.layout.array(self.path, layer, self.level)
        out = np.empty(extent(key), array.dtype)
        for (*plane, band), place in indices(key[:-2]):
            out[place] = array.read(self.layout.outer(tuple(plane), band), *key[-2:])
        return from_canonical(out, self.axes)

    def read(self, key: Key) -> np.ndarray:
        return self._read(self.layer, canonical_items(key, self.axes, slice(0, 1)))

    def read_mask(self, key: Key) -> np.ndarray:
        *plane, _, rows, columns = canonical_items(key, self.axes, None)
        return self._read("masked", (*plane, slice(0, self.mask_bands), rows, columns)) != 0

    def fingerprint(self) -> Json:
        array = self.layout.array(self.path, self.layer, self.level)
        units = (1,) * (len(array.shape) - 2) + array.unit
        return fingerprint_chunks(
            location.join(self.path, array.name),
            array.shape,
            units,
            lambda at: array.key(at[:-2], *at[-2:]).removeprefix(f"{array.name}/"),
            [".zarray" if array.zarr_format == 2 else "zarr.json"],
        )

    def overviews(self) -> list[Reader]:
        levels = range(self.level + 1, self.layout.levels)
        return [_StoreReader(self.path, self.layout, self.layer, n, self.axes) for n in levels]
