"""The libraries that only some formats need, and what to say where one cannot be used."""

import importlib
from types import ModuleType

from crfdask.errors import InputError
from crfdask.formats import location

# By module: the extra that brings it, and its packages.
_LIBRARIES = {
    "openslide": ("slides", "openslide-python openslide-bin"),
    "wsidicom": ("slides", "wsidicom"),
    "slideio": ("slides", "slideio"),
    "h5py": ("science", "h5py hdf5plugin"),
    "hdf5plugin": ("science", "hdf5plugin"),
    "mrcfile": ("science", "mrcfile"),
    "astropy.io.fits": ("science", "astropy"),
    "pylibCZIrw.czi": ("microscopy", "pylibCZIrw"),
    "nd2": ("microscopy", "nd2"),
    "liffile": ("microscopy", "liffile"),
}


def library(module: str, path: str, kind: str) -> ModuleType:
    """Import the library that reads a file of this `kind`, or say how to install it."""
    try:
        return importlib.import_module(module)
    # A binding without its compiled library raises OSError.
    except (ImportError, OSError):
        extra, packages = _LIBRARIES[module]
        raise InputError(
            f"{location.redact(path)} is {kind}, which needs {packages.split()[0]}. Install "
            f"crfdask with its {extra} extra, or run: pip install {packages}"
        ) from None


def check_local(path: str, kind: str) -> None:
    """Refuse a URL, for a library that opens files by their names."""
    if location.is_remote(path):
        raise InputError(
            f"{location.redact(path)} is {kind}, which can only be read from a disk. Download it "
            "first, with any files that belong to it."
        )
