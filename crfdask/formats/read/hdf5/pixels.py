"""Opening an HDF5 file, and reading a window of one dataset."""

import contextlib
import importlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.read.optional import library
from crfdask.formats.reader import WHOLE_BYTES, Key, Reader, check_piece, decoding, unsupported

KIND = "an HDF5 file"
_REMOTE_BLOCK = 1 << 18
# A URL, or a Windows share.
_OTHER_HOST = re.compile(r"\w\w+://|[/\\]{2}")


@contextlib.contextmanager
def opened(path: str) -> Iterator[Any]:
    """Open a file for a moment. One that stayed open could not be written by anybody."""
    h5py = library("h5py", path, KIND)
    # Importing it adds LZ4, Blosc, bitshuffle and Zstandard. `check_filters` asks for it.
    with contextlib.suppress(ImportError):
        importlib.import_module("hdf5plugin")
    with decoding(path), contextlib.ExitStack() as stack:
        name: Any = path
        if location.is_remote(path):
            name = stack.enter_context(location.open_file(path, _REMOTE_BLOCK))
        yield stack.enter_context(h5py.File(name, "r"))


def linked_file(path: str, name: str) -> str | None:
    """Return the file on this machine that a link names, as HDF5 looks for it."""
    if location.is_remote(path) or _OTHER_HOST.match(name):
        return None
    folder = Path(path).parent
    return next((str(p) for p in (folder / name, folder / Path(name).name) if p.is_file()), None)


def check_dataset(path: str, dataset: Any) -> list[str]:
    """Return the other files that hold a dataset's pixels, or refuse what would be misread."""
    filters = dataset.id.get_create_plist()
    for code, *_ in map(filters.get_filter, range(filters.get_nfilters())):
        if not library("h5py", path, KIND).h5z.filter_avail(code):
            library("hdf5plugin", path, f"{KIND} with a compression of its own")
            raise unsupported(path, f"the HDF5 filter {code}")
    if dataset.external:
        raise unsupported(path, "pixels in raw files outside it")
    parts = dataset.virtual_sources() if dataset.is_virtual else []
    files = []
    for name in dict.fromkeys(part.file_name for part in parts if part.file_name != "."):
        # HDF5 would give the fill value for all that is missing.
        if (found := linked_file(path, name)) is None:
            raise missing_part(path, name)
        files.append(found)
    return files


def missing_part(path: str, name: str) -> InputError:
    """Return the error for a link that is not followed."""
    return InputError(
        location.redact(
            f"{path} keeps pixels in {name}, which is not on this disk. Put both files in one "
            "folder of it."
        )
    )


def text_of(value: Any) -> str:
    """Return an attribute as text. Imaris stores each letter as a string of its own."""
    letters = np.ravel("" if value is None else value).tolist()
    if all(isinstance(letter, bytes) for letter in letters):
        data = b"".join(letters)
        try:
            return data.decode().strip()
        except UnicodeDecodeError:
            return data.decode("latin-1").strip()
    return "".join(map(str, letters)).strip()


class Hdf5Reader(Reader):
    """One dataset, which is in the file `home` if a link leads there."""

    is_bare_array = True

    def __init__(self, path: str, home: str, dataset: Any, format: str) -> None:
        blocks = dataset.chunks or (1,) * dataset.ndim
        super().__init__(path, dataset.shape, dataset.dtype, blocks, format)
        self.home, self.name = home, dataset.name
        self.files = list(dict.fromkeys([path, home, *check_dataset(home, dataset)]))
        chunk = (
            math.prod(blocks) * self.dtype.itemsize
            if dataset.id.get_create_plist().get_nfilters()
            else 0
        )
        check_piece(path, chunk, "a chunk", "rewrite it with smaller ones, by h5repack -l")
        self.slow = chunk > WHOLE_BYTES

    def read(self, key: Key) -> np.ndarray:
        with opened(self.home) as file:
            return np.asarray(file[self.name][key], self.dtype)
