"""The crops on which schedules are tuned. None comes from Set12 or from the colour test set."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from skimage import data, transform


def _halved(picture: np.ndarray) -> np.ndarray:
    """Average away a picture's own noise and compression, which a denoiser should not learn."""
    return transform.downscale_local_mean(picture.astype(float), (2, 2, 1)[: picture.ndim])


def _pictures(folder: Path) -> list[tuple[np.ndarray, int, int]]:
    """Return pictures, each with the centre of its crop."""
    formats = folder / "formats"
    slide = _halved(tifffile.imread(formats / "slide" / "CMU-1-Small-Region.svs"))
    scene = _halved(tifffile.imread(formats / "geo" / "jpeg_ycbcr_overviews.tif"))
    page = _halved(imagecodecs.imread(formats / "scan" / "book_page_1784.jp2"))
    photo = tifffile.imread(formats / "scan" / "epson_v800_icc.tif")
    astronaut, motorcycle = data.astronaut(), data.stereo_motorcycle()[0]
    return [
        (astronaut, 120, 225),
        (motorcycle, 250, 400),
        (slide, 500, 560),
        (data.coffee(), 260, 330),
        (scene, 256, 256),
        (data.brick(), 256, 256),
        (astronaut, 330, 180),
        (page, 400, 400),
        (data.chelsea(), 130, 180),
        (motorcycle, 90, 560),
        (photo, 320, 212),
        (_halved(data.rocket()), 110, 150),
        (data.coins(), 150, 190),
        (astronaut, 160, 400),
        (motorcycle, 350, 170),
        (_halved(astronaut), 128, 128),
    ]


def _crops(folder: Path, side: int) -> Iterator[np.ndarray]:
    for picture, row, column in _pictures(folder):
        top, left = max(row - side // 2, 0), max(column - side // 2, 0)
        yield picture[top : top + side, left : left + side].astype(float)


def tuning_crops(folder: Path, side: int) -> list[np.ndarray]:
    """Return sixteen grey crops in 0..255: photographs, a slide, an aerial scene and scans."""
    return [crop.mean(axis=-1) if crop.ndim == 3 else crop for crop in _crops(folder, side)]


def colour_crops(folder: Path, side: int) -> list[np.ndarray]:
    """Return those of the same crops that have colour, with it."""
    return [crop for crop in _crops(folder, side) if crop.ndim == 3]
