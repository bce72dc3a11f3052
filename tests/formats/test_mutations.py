"""Each parser of our own meets seeded damage. It reads the file, or refuses it in plain words."""

import contextlib
import io
import json
import random
import re
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import crfdask
from crfdask import InputError
from crfdask.formats import directories, open_source
from crfdask.formats.export.single_file import check_export
from crfdask.formats.jpeg_header import read_jpeg_header
from crfdask.formats.store.writer import MANIFEST
from crfdask.formats.table import read_table
from crfdask.jobs.output.status import job_status
from crfdask.jobs.parts import restore_file
from crfdask.jobs.spec.files import read_noise
from crfdask.jobs.spec.pipeline import load_pipeline
from crfdask.solver.noise import NoiseModel
from tests.formats.helpers import picture
from tests.formats.read.microscope_files import (
    attach_to_czi,
    write_czi_blocks,
    write_lif,
    write_lsm,
)
from tests.jobs.support import quick_job
from tests.ordinary import noisy

pytestmark = pytest.mark.usefixtures("in_a_folder")
ROUNDS = 150
PYTHON = re.compile(
    r"[A-Z]\w+Error|NoneType|index out of|unpack|object (is|has)|not subscriptable|invalid literal"
    r"|unsupported operand|by zero|cannot reshape|damaged: '\w+'\.|__\w+__|argument must"
)
PIXELS = picture((20, 24))
PIPELINE = """input = "a.npy"
output = "{stem}.zarr"
tile = 64
[[steps]]
operation = "deblur"
psf = [[0, 1, 0], [1, 2, 1], [0, 1, 0]]
sigma = 2.5
[cluster]
workers = 1
"""


def with_other_bytes(data, rng):
    data, at = bytearray(data), rng.randrange(len(data))
    if rng.random() < 0.1:
        return data[:at]
    new = rng.choice(
        [b"\0", bytes(4), b"\xff" * 4, b"\xff\xff\xff\x7f", rng.randbytes(1), b"9", b"-"]
    )
    data[at : at + len(new)] = new
    return data


def with_other_value(data, rng):
    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            # The stages' many numbers would crowd out the rest.
            if isinstance(node[key], dict | list) and key != "stages":
                yield from places(node[key])

    document = json.loads(data)
    node, key = rng.choice([*places(document)])
    node[key] = rng.choice([None, 0, -1, 96_000, 10**12, 0.5, "x", [], {}, [[1], 2]])
    if rng.random() < 0.2:
        del node[key]
    return json.dumps(document).encode()


def assert_survives(path, use, mutate=with_other_bytes):
    path, failures, refusals = Path(path), [], 0
    sound = path.read_bytes()
    use()
    for seed in range(ROUNDS):
        path.write_bytes(mutate(sound, random.Random(seed)))
        try:
            use()
        except InputError as error:
            refusals += 1
            failures += [(seed, str(error)[-150:])] if PYTHON.search(str(error)) else []
        except Exception as error:
            failures.append((seed, repr(error)[:150]))
    assert not failures
    assert refusals


def look_at(path):
    source = open_source(path)
    json.dumps(source.describe())
    check_export(source, "out.ome.tif")
    source.read((0,) * (len(source.shape) - 3), slice(64), slice(64))


def exif():
    block = Image.Exif()
    block[274], block[315] = 6, "An artist"
    block.get_ifd(directories.EXIF)[36867] = "2020:01:02 03:04:05"
    return block


def saved(name, **options):
    Image.fromarray(PIXELS[:8, :8]).save(name, exif=exif(), dpi=(300, 300), **options)
    return name


def tiff(**options):
    tifffile.imwrite("a.tif", np.zeros((2, 20, 24), "u1"), compression="zlib", **options)
    return "a.tif"


def czi():
    spans = {"X": (0, 8), "Y": (0, 1), "C": (0, 1), "T": (0, 6)}
    write_czi_blocks("a.czi", [(PIXELS[:6, None, :8], spans, 0)])
    attach_to_czi("a.czi", {"TimeStamps": (b"CZTIMS", struct.pack("<ii6d", 56, 6, *range(6)))})
    return "a.czi"


WRITERS = {
    "PNG": lambda: saved("a.png"),
    "JPEG": lambda: saved("a.jpg"),
    "NPY": lambda: np.save("a.npy", PIXELS[:4, :4]) or "a.npy",
    "tiles": lambda: tiff(tile=(16, 16), metadata=None),
    "ImageJ": lambda: tiff(imagej=True, rowsperstrip=8),
    "OME": lambda: tiff(ome=True),
    "LSM": lambda: write_lsm(
        "a.lsm", picture((3, 4, 4)), {"a": "0000FF", "b": "00FF00", "c": "FF0000"}
    ),
    "CZI": czi,
    "LIF": lambda: write_lif("a.lif", [("a", "CYX", picture((2, 4, 4)))]),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_an_image(kind):
    path = WRITERS[kind]()
    assert_survives(path, lambda: look_at(path))


def test_the_tables_of_a_jpeg_and_its_exif_raise_nothing():
    stream, block = Path(saved("a.jpg")).read_bytes(), exif().tobytes()
    for seed in range(10 * ROUNDS):
        read_jpeg_header(io.BytesIO(with_other_bytes(stream, random.Random(seed))))
        found = {}
        # These two mean that not even the first directory is there.
        with contextlib.suppress(struct.error, ValueError):
            found = directories.from_exif(bytes(with_other_bytes(block, random.Random(seed))))
        assert directories.from_exif(directories.to_exif(found)) == found


def test_a_pipeline():
    np.save("a.npy", PIXELS)
    Path("a.toml").write_text(PIPELINE)
    assert_survives("a.toml", lambda: load_pipeline("a.toml"))


def test_a_table():
    Path("a.csv").write_text('# PSF\n"a";"b";"c"\n0,5;1;0\n1;2e0;1\n0;1;0\n')
    assert_survives("a.csv", lambda: read_table("a.csv", "psf"))


@pytest.mark.parametrize("mutate", [with_other_bytes, with_other_value])
def test_a_noise_file(mutate):
    Path("a.json").write_text(json.dumps(NoiseModel((2.0, 3.0)).to_dict()))
    assert_survives("a.json", lambda: read_noise("a.json"), mutate)


@pytest.mark.parametrize("document", [MANIFEST, ".crfdask/parts.json"])
def test_the_manifest_of_a_store(document):
    with tifffile.TiffWriter("a.tif") as file:
        for page in range(1 if document == MANIFEST else 2):
            file.write(noisy(0, (24, 32 + page)), resolution=(5e4, 5e4), metadata=None)
    restore_file(job := quick_job("a.tif", "a.zarr"))

    def use():
        look_at("a.zarr")
        job_status("a.zarr")
        restore_file(job)

    assert_survives(f"a.zarr/{document}", use, with_other_value)


def test_a_manifest_that_claims_a_huge_image_is_refused_before_any_array_is_made():
    np.save("a.npy", noisy())
    restore_file(quick_job("a.npy", "a.zarr"))
    manifest = json.loads(Path("a.zarr", MANIFEST).read_text())
    manifest["layout"]["shape"] = [1, 96_000, 96_000]
    Path("a.zarr", MANIFEST).write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="the shape in it is garbled"):
        crfdask.open_image("a.zarr")


@pytest.mark.parametrize("code", [256, 257, 277, 322, 323])
def test_a_zero_in_the_geometry_of_a_tiff(code):
    with tifffile.TiffFile(tiff(tile=(16, 16)), mode="r+b") as file:
        file.pages.first.tags[code].overwrite(0)
    with pytest.raises(InputError, match="its header gives 0 as"):
        open_source("a.tif")


@pytest.mark.parametrize("pointers", [1, 500])
def test_exif_directories_that_point_to_themselves(pointers):
    rows = (
        struct.pack("<HHII", 274, 3, 1, 6)
        + struct.pack("<HHII", directories.EXIF, 4, 1, 8) * pointers
    )
    block = b"Exif\0\0II*\0\x08\0\0\0" + struct.pack("<H", pointers + 1) + rows + bytes(4)
    Image.fromarray(PIXELS).save("a.jpg", exif=block)
    if pointers == 1:  # A camera's slip costs no picture.
        assert open_source("a.jpg").shape == (1, 24, 20)
    else:
        with pytest.raises(InputError, match="point to themselves"):
            open_source("a.jpg")


def test_the_ragged_psf_of_a_pipeline():
    Path("a.toml").write_text(PIPELINE.replace("[1, 2, 1]", "[1, 2]"))
    with pytest.raises(InputError, match=r"line 6, step 1: psf has rows .* different lengths"):
        load_pipeline("a.toml")
