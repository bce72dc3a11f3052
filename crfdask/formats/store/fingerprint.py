"""Notice that a Zarr array has changed, without reading its chunks."""

import hashlib
import itertools
import math
import random
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from crfdask.formats import location
from crfdask.stored import Json

# How many chunks a fingerprint looks at: all of them, up to these numbers.
_LOCAL_SAMPLE = 20_000
_REMOTE_SAMPLE = 32


def fingerprint_chunks(
    root: str,
    shape: tuple[int, ...],
    units: tuple[int, ...],
    key_of: Callable[[tuple[int, ...]], str],
    documents: list[str],
) -> Json:
    """Return a digest of an array's documents and of the size and age of its stored objects."""
    grid = [-(-size // unit) for size, unit in zip(shape, units, strict=True)]
    count, limit = math.prod(grid), _REMOTE_SAMPLE if location.is_remote(root) else _LOCAL_SAMPLE
    numbers: Any = range(count)
    if count > limit:
        numbers = sorted({0, count - 1, *random.Random(0).sample(numbers, min(limit, 2000))})
    keys = [
        key_of(at)
        for at in zip(*(i.tolist() for i in np.unravel_index(numbers, grid)), strict=True)
    ]
    digest = hashlib.sha256()
    for key in documents:
        digest.update(location.if_present(location.read_bytes, location.join(root, key)) or b"")
    for key in keys:
        digest.update(repr(location.if_present(location.stat, location.join(root, key))).encode())
    if count > limit and not location.is_remote(root):
        # Zarr writes by renaming, which touches the folder even for a chunk that is not sampled.
        rows = itertools.islice(np.ndindex(*grid[:-1]), limit)
        keys += [key_of((*row, 0)) for row in rows]
        for name in sorted({parent for key in keys for parent in Path(key).parents}):
            folder = Path(root, name)
            digest.update(repr(folder.exists() and folder.stat().st_mtime_ns).encode())
    return {"content": digest.hexdigest()[:32]}
