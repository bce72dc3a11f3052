"""Local paths and URLs, and the small files that jobs keep there."""

from __future__ import annotations

import contextlib
import json
import shutil
from pathlib import Path

from crfdask.formats import location
from crfdask.formats.store.layout import PRIVATE
from crfdask.stored import Json

# Files are written here, within the private folder of their store, and then moved into place.
SCRATCH = "scratch"


class Folder:
    """A local or remote store, or with ``/`` a folder within it."""

    def __init__(self, url: str, scratch: str | None = None) -> None:
        self.url = url
        self._scratch = scratch or location.join(url, PRIVATE, SCRATCH)
        self.is_local = not location.is_remote(url)

    def __truediv__(self, name: str) -> Folder:
        return Folder(location.join(self.url, name), self._scratch)

    def names(self) -> list[str]:
        """List what the folder holds. An absent folder holds nothing."""
        return location.list_folder(self.url) or []

    def read(self, name: str) -> bytes | None:
        """Return a file's content, or None if there is no such file."""
        return location.read_bytes(location.join(self.url, name))

    def read_json(self, name: str) -> Json | None:
        """Return a JSON object, or None if it is absent or torn."""
        with contextlib.suppress(ValueError):
            if isinstance(values := json.loads(self.read(name) or b""), dict):
                return values
        return None

    def write_json(self, name: str, values: Json) -> None:
        """Replace a file in one step."""
        content = json.dumps(values, sort_keys=True).encode()
        location.write_bytes(location.join(self.url, name), content, self._scratch)

    def remove(self, name: str) -> None:
        """Remove a file or a whole subfolder, if it is there. Links are not followed."""
        place = location.join(self.url, name)
        if not self.is_local:
            _remove_objects(place)
        elif Path(place).is_dir() and not Path(place).is_symlink():
            with contextlib.suppress(FileNotFoundError):
                shutil.rmtree(place)
        else:
            location.remove(place)


def _remove_objects(url: str) -> None:
    found = location.request(url, "find", location.inner_path(url))
    # `rm` deletes a thousand objects in one request, but takes their names for patterns.
    if any(character in "".join(found) for character in "*?["):
        for file in found:
            location.request(url, "rm_file", file)
    elif found:
        location.request(url, "rm", found)
