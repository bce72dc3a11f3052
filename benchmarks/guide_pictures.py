"""Draw the pictures of docs/which-command.md, by running the commands that it shows.

python -m benchmarks.guide_pictures --images FOLDER [NAME ...]
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from benchmarks.gallery import _load

PICTURES = Path(__file__).parents[1] / "docs" / "pictures"
_GAP = 6  # White pixels between before and after.


class Figure(NamedTuple):
    """A damaged file, the command that mends the whole of it, and the part that is shown."""

    source: str
    """Its path within the folder of images, unless it is absolute."""
    command: str
    """It names the input first, and then the output."""
    crop: tuple[slice, slice]
    zoom: int = 1
    percentiles: tuple[float, float] | None = None
    """Of the crop before, which are shown as black and white. None shows 8 bits as they are."""
    shares_range: bool = True
    """Deconvolving gathers light into peaks, which the input's range would clip."""


FIGURES = {
    "grain": Figure(
        "film/grainy_damaged.jpg", "crfdask restore photo.jpg clean.png", np.s_[620:840, 510:870]
    ),
    "stripes": Figure(
        "damaged/light_sheet.tif", "crfdask restore brain.tif clean.tif", np.s_[20:400, 50:470]
    ),
    "tracks": Figure(
        "damaged/tracks.tif",
        "crfdask restore spectrum.tif clean.tif --fix spots",
        np.s_[30:150, 10:190],
        zoom=2,
        percentiles=(0.5, 99),
    ),
    "dust": Figure(
        "film/boxes_damaged.jpg",
        "crfdask restore film.jpg clean.png --fix dust",
        np.s_[135:275, 750:930],
        zoom=2,
    ),
    "jpeg": Figure(
        "formats/geo/jpeg_ycbcr_overviews.tif",
        "crfdask restore aerial.tif clean.tif",
        np.s_[320:400, 570:690],
        zoom=3,
        percentiles=(12, 100),
    ),
    "gaps": Figure(
        "formats/geo/landsat7_slc_off_b4.tif",
        "crfdask inpaint scene.tif filled.tif --missing 0",
        np.s_[0:220, 130:490],
    ),
    "shake": Figure(
        str(files("skimage.data") / "clock_motion.png"),
        "crfdask deblur clock.png sharp.png",
        np.s_[50:250, 30:390],
    ),
    "haze": Figure(
        "instruments/widefield_stack.nd2",
        "crfdask deblur stack.nd2 sharp.ome.tif --psf widefield",
        np.s_[30:110, 4:124],
        zoom=3,
        percentiles=(0, 99),
        shares_range=False,
    ),
    "unsure": Figure(
        "damaged/curtains_grains.jpg",
        "crfdask restore grains.jpg clean.png --stripes vertical",
        np.s_[110:230, 250:430],
        zoom=2,
    ),
}


def _crop(path: Path, figure: Figure) -> np.ndarray:
    """Return the shown part of a file's middle plane, as (row, column, channel)."""
    values = _load(path).values
    plane = values[tuple(length // 2 for length in values.shape[:-3])]
    return np.moveaxis(plane, 0, -1)[figure.crop]


def draw(figure: Figure, images: Path) -> Image.Image:
    """Run a figure's command, and return before and after side by side."""
    words = figure.command.split()
    with tempfile.TemporaryDirectory() as folder:
        source, output = (Path(folder, name) for name in words[2:4])
        shutil.copyfile(images / figure.source, source)
        subprocess.run([sys.executable, "-m", *words], cwd=folder, check=True)
        before, after = _crop(source, figure), _crop(output, figure)
    halves = []
    for values in (before, after):
        if figure.percentiles:
            limits = np.percentile(before if figure.shares_range else values, figure.percentiles)
            values = np.interp(values, limits, (0, 255)).round()
        halves.append(values.astype(np.uint8).repeat(figure.zoom, 0).repeat(figure.zoom, 1))
    gap = np.full_like(halves[0][:, :_GAP], 255)
    return Image.fromarray(np.hstack([halves[0], gap, halves[1]]).squeeze())


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--images", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(FIGURES))
    given = parser.parse_args(arguments)
    if unknown := set(given.names) - set(FIGURES):
        parser.error(f"there is no picture {min(unknown)}")
    for name in given.names or FIGURES:
        draw(FIGURES[name], given.images).save(PICTURES / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
