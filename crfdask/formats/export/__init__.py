"""The registry of output formats. Each is a module that satisfies `FileFormat`."""

import importlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.export.raster import Raster
from crfdask.formats.store.layout import STORE_SUFFIX, WORK_SUFFIX
from crfdask.stored import Json

# By the end of a name: the module for a plain image, and that for a georeferenced one.
FORMATS = {
    (".ome.tif", ".ome.tiff"): ("tiff.ome", "tiff.ome"),
    (".tif", ".tiff"): ("tiff.plain", "tiff.cog"),
    (".png",): ("png", "png"),
    (".fits", ".fit", ".fts"): ("fits", "fits"),
}


class FileFormat(Protocol):
    """A format of single files."""

    HOLDS_SEVERAL: bool
    """Whether one file can hold several images."""
    LABELS_SEVERAL: bool
    """Whether it can hold a slide's label beside them."""

    def check(self, raster: Raster) -> dict[str, bool]:
        """Refuse pixels that it cannot hold. Return warnings, each with whether it applies."""

    def write(self, rasters: Sequence[Raster], path: Path) -> None:
        """Write the file in bounded memory."""

    def read_stamp(self, path: str) -> Json | None:
        """Return the `Raster.stamp` in such a file."""


def is_store_name(out: str) -> bool:
    """Tell whether an output is a store, or an image within one, as opposed to a single file."""
    is_part = re.search(
        rf"({re.escape(STORE_SUFFIX)}|{re.escape(WORK_SUFFIX)})[/\\]\d+$", out, re.I
    )
    return bool(is_part) or location.name_of(out).lower().endswith(STORE_SUFFIX)


def format_of(out: str, is_georeferenced: bool = False) -> FileFormat:
    """Return the format that a file's name asks for."""
    for suffixes, modules in FORMATS.items():
        if location.name_of(out).lower().endswith(suffixes):
            return importlib.import_module(f"{__name__}.{modules[is_georeferenced]}")
    raise InputError(
        f"Cannot tell the format of {location.redact(out)} from its name. End it with "
        f"{STORE_SUFFIX}, .tif, .ome.tif, .png or .fits."
    )
