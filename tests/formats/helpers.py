"""Passing an image through a store unchanged, as a job would with a solver that does nothing."""

import numpy as np

from crfdask.formats import open_source
from crfdask.formats.store import Store

RECORD = {"settings": {"preset": "fast", "note": 'a <b> & "c" é'}, "noise": {"sigma": 2.5}}
ALL = slice(None)


def picture(shape, dtype="uint8", seed=0):
    """Return random values over most of the type's range."""
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind == "f":
        return rng.normal(0, 100, shape).astype(dtype)
    return rng.integers(np.iinfo(dtype).min + 1, np.iinfo(dtype).max, shape, dtype)


def read_all(source, part="pixels"):
    """Return a whole source as (*lead, band, y, x)."""
    lead = source.shape[:-3]
    planes = [getattr(source.read(plane, ALL, ALL), part) for plane in np.ndindex(*lead)]
    return np.stack(planes).reshape(*lead, *planes[0].shape)


def fill_store(store, source, side=None, filled=None):
    """Write every tile and every level, and return the checksums."""
    side = side or store.tile_unit
    checksums = {}
    for plane in np.ndindex(*source.shape[:-3]):
        for top in range(0, source.shape[-2], side):
            for left in range(0, source.shape[-1], side):
                rows, columns = slice(top, top + side), slice(left, left + side)
                flags = None if filled is None else filled[..., rows, columns]
                window = source.read(plane, rows, columns)
                checksums |= store.write_tile(plane, rows, columns, window, flags)
    for level in range(1, store.levels):
        for block in store.pyramid_blocks(level):
            checksums |= store.build_block(level, block)
    return checksums


def copy_to_store(source, url, filled=None, **options):
    """Return a finished store that holds the source, or the file at that path."""
    source = source if hasattr(source, "metadata") else open_source(source)
    store = Store.create(url, source, record=RECORD, with_filled=filled is not None, **options)
    fill_store(store, source, options.get("tile"), filled)
    store.finish(RECORD)
    return store
