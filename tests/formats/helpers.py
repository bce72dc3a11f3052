"""Small files to test on, and passing one through a store as a job with no solver would."""

import pickle

import numpy as np
import rasterio
from PIL import ImageCms

from crfdask.formats import open_image, open_source
from crfdask.formats.export.single_file import export
from crfdask.formats.store.writer import Store

RECORD = {"settings": {"preset": "fast", "note": 'a <b> & "c" é'}, "noise": {"sigma": 2.5}}
ALL = slice(None)
TRANSFORM = rasterio.Affine(30.0, 0.0, 500_010.5, 0.0, -30.0, 4_200_000.25)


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
    side = side or store.layout.unit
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


def loaded(path, **options):
    """Return a file's pixels as `open_image` gives them."""
    return open_image(path, **options).data.compute(scheduler="synchronous")


def write_geotiff(path, data, **profile):
    """Write (band, y, x) with GDAL, in UTM unless `profile` says otherwise."""
    profile = {"driver": "GTiff", "crs": "EPSG:32618", "transform": TRANSFORM} | profile
    count, height, width = data.shape
    with rasterio.open(
        path, "w", count=count, height=height, width=width, dtype=data.dtype, **profile
    ) as file:
        file.write(data)
    return path


def exported(source, out, **options):
    """Pass an image through a store into the file `out`, and return the warnings."""
    store = copy_to_store(source, f"{out}.store.zarr", **options)
    return export(store.url, out)


def srgb_profile():
    return ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def assert_windows(source, expected, count=6):
    """Check random windows of a pickled copy of the source against (*lead, band, y, x)."""
    source, rng = pickle.loads(pickle.dumps(source)), np.random.default_rng(1)
    assert source.shape == expected.shape
    assert source.dtype == expected.dtype.newbyteorder("=")
    for _ in range(count):
        plane = tuple(int(rng.integers(size)) for size in expected.shape[:-3])
        rows, columns = (slice(*sorted(rng.integers(n + 1, size=2))) for n in expected.shape[-2:])
        found = source.read(plane, rows, columns).pixels
        np.testing.assert_array_equal(found, expected[plane][:, rows, columns])
    np.testing.assert_array_equal(read_all(source), expected)


def bands_first(array):
    return array[None] if array.ndim == 2 else np.moveaxis(array, -1, 0)


def geography(path):
    """Return all that GDAL knows of a file."""
    with rasterio.open(path) as file:
        points, points_crs = file.gcps
        return {
            "pixels": file.read().tobytes(),
            "valid": file.read_masks().tobytes(),
            "nodata": str(file.nodata),
            "gcps": [(p.row, p.col, p.x, p.y, p.z) for p in points],
            "gcp_crs": points_crs if points else None,
            "rpcs": file.rpcs and file.rpcs.to_dict(),
            "roles": [
                role.name for role in file.colorinterp if role.name not in ("gray", "undefined")
            ],
            "area": file.tags().get("AREA_OR_POINT", "Area"),
            **{name: getattr(file, name) for name in ("crs", "transform", "dtypes", "shape")},
            **{
                name: getattr(file, name) for name in ("scales", "offsets", "units", "descriptions")
            },
        }
