"""What the tests of the science formats share."""

import tracemalloc

from crfdask.formats import open_source
from tests.shared_data import DATA

INSTRUMENTS = DATA / "instruments"


def peak_bytes_of_a_window(path, **options):
    """Return the most memory that opening a file and reading 64 × 64 pixels of it takes."""
    open_source(path, **options)  # Imports are not counted.
    tracemalloc.start()
    try:
        source = open_source(path, **options)
        source.read((0,) * (len(source.shape) - 3), slice(900, 964), slice(900, 964))
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
