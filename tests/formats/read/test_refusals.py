"""Files that cannot or should not be restored get one clear message, quickly."""

import json
import struct

import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from PIL import Image

from crfdask import InputError
from crfdask.formats import DamagedInput, open_source
from crfdask.formats.read import png
from tests.formats.helpers import ALL, picture, read_all, write_geotiff

DATA = picture((64, 80, 3))
WRITERS = {
    "strips.tif": lambda path: tifffile.imwrite(path, DATA),
    "tiles.tif": lambda path: tifffile.imwrite(path, DATA, tile=(16, 16), compression="zlib"),
    "pillow.tif": lambda path: Image.fromarray(DATA).save(path, compression="tiff_lzw"),
    "pages.tif": lambda path: tifffile.imwrite(
        path, DATA.reshape(12, 32, 40), metadata=None, compression="zlib"
    ),
    "imagej.tif": lambda path: tifffile.imwrite(
        path, DATA.reshape(12, 32, 40), imagej=True, truncate=True
    ),
    "a.ome.tif": lambda path: tifffile.imwrite(path, DATA.reshape(12, 32, 40), compression="zlib"),
    "geo.tif": lambda path: write_geotiff(path, DATA.T.copy(), driver="COG"),
    "a.png": lambda path: Image.fromarray(DATA).save(path),
    "a.jpg": lambda path: Image.fromarray(DATA).save(path),
    "a.jp2": lambda path: path.write_bytes(imagecodecs.jpeg2k_encode(DATA)),
    "a.npy": lambda path: np.save(path, DATA),
    "a.zip": lambda path: (
        zarr.save_array(store := zarr.storage.ZipStore(path, mode="w"), DATA) or store.close()
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_refused_when_it_is_opened(tmp_path, capfd, name):
    WRITERS[name](path := tmp_path / name)
    whole = path.read_bytes()
    read_all(open_source(path))
    for length in (0, 9, 40, 300, len(whole) // 3, len(whole) // 2, len(whole) - 100):
        path.write_bytes(whole[:length])
        with pytest.raises(DamagedInput, match="is damaged"):
            open_source(path)
    assert capfd.readouterr().err == ""


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", WRITERS)
def test_a_scrambled_file_raises_nothing_but_input_errors(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    refused = 0
    for _ in range(40):
        scrambled = np.frombuffer(whole, np.uint8).copy()
        scrambled[rng.integers(-200, 400, 6)] = rng.integers(256, size=6)
        path.write_bytes(scrambled)
        try:
            source = open_source(path)
            source.check_restorable()
            json.dumps(source.describe())
            source.read((0,) * (len(source.shape) - 3), slice(64), slice(64))
        except InputError:
            refused += 1
    assert refused


def test_one_corrupt_tile_spoils_only_its_own_windows(tmp_path):
    WRITERS["tiles.tif"](path := tmp_path / "a.tif")
    with tifffile.TiffFile(path) as file:
        offset = file.pages[0].dataoffsets[-1]
    with path.open("r+b") as file:
        file.seek(offset + 20)
        file.write(bytes(20))
    source = open_source(path)
    np.testing.assert_array_equal(
        source.read((), slice(48), ALL).pixels.T, DATA[:48].swapaxes(0, 1)
    )
    with pytest.raises(DamagedInput, match="tile 19"):
        source.read((), ALL, ALL)


def test_a_corrupt_png_fails_every_time(tmp_path):
    WRITERS["a.png"](path := tmp_path / "a.png")
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    source = open_source(path)
    for _ in range(2):
        with pytest.raises(DamagedInput, match="checksum"):
            source.read((), ALL, ALL)


def test_a_file_that_vanishes_may_come_back(tmp_path):
    WRITERS["tiles.tif"](path := tmp_path / "a.tif")
    source = open_source(path)
    moved = path.rename(tmp_path / "elsewhere")
    with pytest.raises(FileNotFoundError):
        source.read((), ALL, ALL)
    moved.rename(path)
    assert source.read((), ALL, ALL).pixels.sum() == DATA.sum()


@pytest.mark.parametrize(
    "options", [{}, {"compression": "zlib"}, {"compression": "zstd"}, {"tile": (16, 16)}]
)
@pytest.mark.parametrize("side", [100_000, 2**31 - 1])
def test_a_tiff_that_claims_an_absurd_size(tmp_path, options, side):
    tifffile.imwrite(tmp_path / "a.tif", DATA, metadata=None, **options)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as file:
        for tag in (file.pages[0].tags.get(code) for code in (256, 257, 278)):
            tag and tag.overwrite(side)
    with pytest.raises(InputError, match="claims"):
        open_source(tmp_path / "a.tif")


def test_other_headers_that_claim_an_absurd_size(tmp_path):
    for name in ("a.png", "a.jpg", "a.jp2"):
        WRITERS[name](path := tmp_path / name)
        data = bytearray(path.read_bytes())
        if name == "a.png":
            data[:33] = png.header(900_000, 900_000, 8, 3)
        elif name == "a.jpg":
            struct.pack_into(">HH", data, data.index(b"\xff\xc0") + 5, 65_000, 65_000)
        else:
            struct.pack_into(">II", data, data.index(b"\xff\x4f\xff\x51") + 8, 10**9, 10**9)
        path.write_bytes(data)
    with (tmp_path / "a.npy").open("wb") as file:
        described = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        np.lib.format.write_array_header_1_0(file, described)
    zarr.create_array(tmp_path / "a.zarr", shape=(10**9, 10**9), chunks=(99, 99), dtype="u1")
    zarr.create_array(tmp_path / "b.zarr", shape=(10**6, 10**6), chunks=(10**6, 10**6), dtype="u1")
    (tmp_path / "a.vrt").write_text(
        '<VRTDataset rasterXSize="900000000" rasterYSize="900000000"><VRTRasterBand/></VRTDataset>'
    )
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="claims"):
            open_source(path)


def test_data_for_which_restoration_has_no_meaning(tmp_path):
    regions = np.kron(picture((4, 4)) % 5, np.ones((20, 20), np.uint8))
    labelled = Image.fromarray(regions)
    labelled.putpalette(picture(768).tobytes())
    for name in ("classes.png", "classes.tif"):
        labelled.save(tmp_path / name)
    write_geotiff(tmp_path / "classes geo.tif", DATA[None, ..., 0], photometric="palette")
    with rasterio.open(tmp_path / "classes geo.tif", "r+") as file:
        file.write_colormap(1, {1: (255, 0, 0), 2: (0, 99, 0)})
    for name in ("1-bit.png", "1-bit.tif"):
        Image.fromarray(regions > 2).save(tmp_path / name)
    np.save(tmp_path / "1-bit.npy", regions > 2)
    np.save(tmp_path / "complex.npy", regions * 1j)
    tifffile.imwrite(tmp_path / "complex.tif", regions * 1j)
    tifffile.imwrite(tmp_path / "mosaic.tif", regions, photometric="cfa")
    for path in tmp_path.iterdir():
        source = open_source(path)
        read_all(source)
        with pytest.raises(InputError, match=rf"\.\w+ .*{path.stem.split()[0]}"):
            source.check_restorable()


def test_a_photograph_with_a_palette_is_restorable(tmp_path):
    Image.fromarray(DATA).quantize(16).save(tmp_path / "a.png")
    open_source(tmp_path / "a.png").check_restorable()


def test_what_is_not_an_image(tmp_path):
    (tmp_path / "notes.tif").write_text("hello, this is no TIFF")
    np.save(tmp_path / "line.npy", np.arange(5))
    np.save(tmp_path / "empty.npy", np.zeros((0, 5)))
    np.save(tmp_path / "objects.npy", np.array([[{}]]), allow_pickle=True)
    np.savez(tmp_path / "arrays.npz", DATA)
    zarr.create_group(tmp_path / "group.zarr")
    reasons = {
        "absent.tif": "does not exist",
        "": "is a folder",
        "notes.tif": "not an image in a format",
        "line.npy": "not an image",
        "empty.npy": "not an image",
        "objects.npy": "type object",
        "arrays.npz": "no Zarr store",
        "group.zarr": "lists no image",
    }
    for name, reason in reasons.items():
        with pytest.raises(InputError, match=reason):
            open_source(tmp_path / name)


def test_a_store_of_pickles_is_never_read(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=DATA, zarr_format=2)
    document = tmp_path / "a.zarr" / ".zarray"
    document.write_text(
        json.dumps(json.loads(document.read_text()) | {"compressor": {"id": "pickle"}})
    )
    with pytest.raises(InputError, match=r"Python objects|'pickle'"):
        open_source(tmp_path / "a.zarr")
