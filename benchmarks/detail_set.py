"""Clean pictures full of detail, on which the evidence for noise is weighed.

None of the pictures that `benchmarks.detail` reports on is among them.
"""

from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from scipy import ndimage
from skimage import data, transform

from benchmarks.protocol import read

_PHOTOGRAPHS = ("astronaut", "coffee", "chelsea", "rocket", "camera", "coins", "text", "page")


def _files(folder: Path) -> Iterator[np.ndarray]:
    for pattern in ("colour/*", "classic5/*", "film/*retouched*", "real-noise*/[cf]*_mean*"):
        yield from map(read, sorted(folder.glob(pattern)))
    yield from map(read, sorted(folder.glob("real-noise-more/polyu*_mean*"))[::3])
    for name in ("exif_orientation6.jpg", "degraded_print.png", "photo_16bit.tif"):
        yield read(folder / "formats/scan" / name)
    yield read(folder / "damaged/curtains_grains.jpg")
    yield imagecodecs.imread(folder / "formats/scan/book_page_1784.jp2")[300:1700, 400:1300]
    yield tifffile.imread(folder / "formats/geo/jpeg_ycbcr_overviews.tif")
    yield tifffile.imread(folder / "formats/geo/landsat7_rgb_nodata0.tif")[170:560, 190:600]
    yield tifffile.imread(folder / "formats/geo/sentinel1_gcps.tif")[100:700, 300:1000]
    yield tifffile.imread(folder / "damaged/stars_h.tif").clip(0, 3000)
    yield data.stereo_motorcycle()[0]
    yield from (getattr(data, name)() for name in _PHOTOGRAPHS)


def _texture(random: np.random.Generator, side: int = 512) -> np.ndarray:
    """Return overlapping leaves, fibres or points that fill the frame, under soft optics."""
    kind, scene = random.integers(3), np.zeros((side, side))
    if kind == 2:
        scene = (random.random(scene.shape) < 10 ** random.uniform(-2.5, -1)) * random.pareto(
            random.uniform(1.5, 4), scene.shape
        )
    for _ in range(random.integers(8, 20) * (kind < 2)):
        widths = random.uniform(1, 5) * np.array([1, random.uniform(1, 6) if kind else 1])
        field = ndimage.gaussian_filter(random.normal(size=scene.shape), widths, mode="wrap")
        field = ndimage.rotate(field, random.uniform(0, 180), reshape=False, order=1, mode="mirror")
        scene[field > field.std()] = random.normal()
    return ndimage.gaussian_filter(scene, random.uniform(0.5, 2))


def clean_planes(folder: Path, side: int = 192) -> list[np.ndarray]:
    """Return grey crops in about 0..255, reduced so that little of their own noise is left."""
    random, planes = np.random.default_rng(0), []
    for picture in (*_files(folder), *(_texture(random) for _ in range(30))):
        picture = np.atleast_3d(picture).astype(float)
        picture = 255 * (picture - picture.min()) / np.ptp(picture)
        for factor in (2, 3):
            band = picture[..., random.integers(min(picture.shape[2], 3))]
            band = band[: len(band) // factor * factor, : band.shape[1] // factor * factor]
            small = transform.downscale_local_mean(band, factor)
            top, left = (random.integers(max(size - side, 0) + 1) for size in small.shape)
            if min(small.shape) >= side // 2:
                planes.append(small[top : top + side, left : left + side])
    return planes
