"""The rounding that JPEG files and JPEG tiles declare, against what their pixels show."""

import io

import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

from benchmarks.jpeg import saved
from crfdask.formats.jpeg_header import read_jpeg_header
from crfdask.formats.read.staging import stage
from crfdask.grid import Rectangle
from crfdask.jobs.job_input import JobInput
from crfdask.solver.image.quantisation import YCBCR, mixed
from tests.shared_data import DATA, needs_data

PICTURE = data.chelsea()[40:243, 100:281]


def off_the_steps(image, rows=slice(13, 203), columns=slice(5, 181)):
    """Return how far the first component's coefficients lie from multiples. Chance gives 0.25."""
    quantisation, tile = image.kind.quantisation, image.read(Rectangle((), rows, columns))[1]
    first = mixed(YCBCR if quantisation.is_ycbcr else np.eye(image.kind.bands), tile.pixels)[0]
    values = quantisation.blocks(0, (rows.start, columns.start)).of(first, np.nan)[1:]
    values = values[np.abs(values) > 0.25]
    return np.abs(values - values.round()).mean()


@pytest.mark.parametrize("orientation", range(1, 9))
def test_blocks_steps_and_chroma_turn_with_the_picture(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    image = JobInput.open(str(saved(PICTURE, tmp_path / "a.jpg", 40, subsampling=1, exif=exif)))
    assert off_the_steps(image) < 0.03
    assert image.kind.quantisation.cells[1] == ((1, 2) if orientation < 5 else (2, 1))


@pytest.mark.parametrize("quality", [5, 30, 75, 98])
@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"keep_rgb": True}], ids=str)
def test_a_file_tells_its_quality_and_its_colours(tmp_path, quality, options):
    found = JobInput.open(str(saved(PICTURE, tmp_path / "a.jpg", quality, **options))).kind
    assert found.quantisation.quality == quality
    assert found.quantisation.is_ycbcr != ("keep_rgb" in options)


@pytest.mark.parametrize("layout", [{"tile": (64, 48)}, {"rowsperstrip": 32}], ids=str)
@pytest.mark.parametrize("coding", ["ycbcr", "rgb", "grey"])
def test_tiles_and_strips_of_a_tiff_form_one_grid_even_when_staged(tmp_path, layout, coding):
    options = {"level": 40} | ({"outcolorspace": "rgb"} if coding == "rgb" else {})
    pixels, path = PICTURE[..., 1] if coding == "grey" else PICTURE, tmp_path / "a.tif"
    tifffile.imwrite(path, pixels, compression="jpeg", compressionargs=options, **layout)
    image = JobInput.open(str(path))
    assert image.kind.quantisation.is_ycbcr == (coding == "ycbcr")
    assert off_the_steps(image) < 0.03
    assert JobInput(stage(image.source, tmp_path / "staged")).kind == image.kind


def test_inks_and_lossless_files_have_no_rounding(tmp_path):
    Image.fromarray(PICTURE).convert("CMYK").save(tmp_path / "inks.jpg")
    tifffile.imwrite(tmp_path / "plain.tif", PICTURE, compression="zlib")
    for path in tmp_path.iterdir():
        assert JobInput.open(str(path)).kind.quantisation is None


def test_a_header_that_is_cut_or_garbled_raises_nothing(tmp_path):
    header = saved(PICTURE, tmp_path / "a.jpg", 50).read_bytes()[:200]
    assert read_jpeg_header(io.BytesIO(header))
    for place in range(170):
        assert read_jpeg_header(io.BytesIO(header[:place])) is None
    for place, value in np.ndindex(len(header), 2):
        read_jpeg_header(io.BytesIO(header[:place] + bytes([255 * value]) + header[place + 1 :]))


@needs_data
@pytest.mark.parametrize(
    ("name", "quality", "is_ycbcr"),
    [
        ("slide/CMU-1-Small-Region.svs", 30, False),
        ("geo/jpeg_ycbcr_overviews.tif", 75, True),
        ("scan/exif_orientation6.jpg", 73, True),
    ],
)
def test_real_files_lie_on_the_steps_that_they_declare(name, quality, is_ycbcr):
    image = JobInput.open(str(DATA / "formats" / name))
    assert (image.kind.quantisation.quality, image.kind.quantisation.is_ycbcr) == (
        quality,
        is_ycbcr,
    )
    assert off_the_steps(image, slice(803, 1020), slice(701, 1020)) < 0.08
