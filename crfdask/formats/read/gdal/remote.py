"""Lets GDAL read a URL through fsspec, so that one set of credentials serves every format."""

import io
import posixpath
from typing import IO, Any

from rasterio.abc import FileContainer

from crfdask.formats import location

# GDAL sees the file in a made-up folder, deep enough for a VRT's "../" to stay inside it.
_FOLDER = "remote/" * 8


class RemoteFiles(FileContainer):
    """A URL and its neighbours.

    Attributes
    ----------
    failure
        A network error that occurred under GDAL, which cannot pass an exception on.
    """

    def __init__(self, url: str) -> None:
        self.url = url
        self.name = _FOLDER + location.name_of(url)
        self.failure: OSError | None = None
        self._sizes: dict[str, int | None] = {}

    def _locate(self, path: str) -> str:
        if path == self.name:
            return self.url
        place, name = self.url, posixpath.relpath(path, _FOLDER)
        while name.startswith("../"):
            folder = location.parent(place)
            # No "../" leads to another server or bucket.
            place, name = folder if folder and location.parent(folder) else place, name[3:]
        return location.sibling(place, name)

    def _size(self, path: str) -> int | None:
        if path not in self._sizes and self.failure is None:
            try:
                found = location.stat(self._locate(path)) if path.startswith("remote/") else None
            except OSError as error:
                # GDAL tries dozens of names, and a bucket may forbid those that it lacks.
                if path == self.name or not isinstance(error, PermissionError):
                    self.failure = error
                found = None
            self._sizes[path] = found["size"] if found else None
        return self._sizes.get(path)

    def open(self, path: str, mode: str = "r", **options: Any) -> Any:
        if not self.isfile(path):
            raise FileNotFoundError(path)
        try:
            return _File(self, location.open_file(self._locate(path), 1 << 18))
        except OSError as error:
            self.failure = error
            raise

    def isfile(self, path: str) -> bool:
        return self._size(path) is not None

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        return []

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        return self._size(path) or 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


class _File(io.RawIOBase):
    def __init__(self, files: RemoteFiles, stream: IO[bytes]) -> None:
        self._files, self._stream = files, stream

    def read(self, size: int = -1) -> bytes:
        try:
            return self._stream.read(size)
        except OSError as error:
            self._files.failure = error
            return b""

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._stream.seek(offset, whence)

    def tell(self) -> int:
        return self._stream.tell()
