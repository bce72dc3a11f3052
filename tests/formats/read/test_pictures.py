"""PNG, JPEG, JPEG 2000 and NPY, against Pillow, libpng and NumPy."""

import struct
import subprocess
import sys
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps, PngImagePlugin

from crfdask.formats import open_image, open_source
from crfdask.formats.read import png
from crfdask.formats.read.staging import stage
from tests.formats.helpers import (
    ALL,
    assert_windows,
    bands_first,
    exported,
    loaded,
    picture,
    read_all,
    srgb_profile,
)


def smooth(shape, dtype="u1"):
    """Return a picture for which encoders choose several different row filters."""
    steps = np.random.default_rng(0).integers(-2, 4, shape)
    return steps.cumsum(0).cumsum(1).astype(dtype)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_png_of_every_colour_type_in_strips(tmp_path, everything_is_huge, samples, dtype):
    data = smooth((130, 90, samples), dtype)
    (tmp_path / "a.PNG").write_bytes(imagecodecs.png_encode(data.squeeze()))
    source = open_source(tmp_path / "a.PNG")
    signal = bands_first(data)[: 1 if samples < 3 else 3]
    assert source.needs_staging
    assert_windows(source, signal)
    assert_windows(stage(source, tmp_path / "stage"), signal)
    image = open_image(tmp_path / "a.PNG")
    assert (image.axes, image.channel_axis) == (("YX", None) if samples < 3 else ("YXC", 2))
    if samples % 2 == 0:
        np.testing.assert_array_equal(np.squeeze(image.alpha), data[..., -1])
        np.testing.assert_array_equal(np.squeeze(image.masked), data[..., -1] == 0)
    assert exported(source, tmp_path / "b.png") == []
    result = imagecodecs.png_decode((tmp_path / "b.png").read_bytes())
    np.testing.assert_array_equal(result, data.squeeze())


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
@pytest.mark.parametrize("transparency", [None, 1])
def test_png_with_a_palette(tmp_path, bits, transparency):
    original = Image.fromarray(picture((37, 53, 3))).quantize(2**bits)
    options = {} if transparency is None else {"transparency": transparency}
    original.save(tmp_path / "a.png", bits=bits, **options)
    with Image.open(tmp_path / "a.png") as reopened:
        expected = bands_first(np.asarray(reopened.convert("RGBA")))
    source = open_source(tmp_path / "a.png")
    assert_windows(source, expected[:3])
    if transparency is not None:
        np.testing.assert_array_equal(read_all(source, "extra"), expected[3:])


def test_one_bit_png_reads_white_as_nonzero(tmp_path):
    white = picture((20, 37)) > 128
    Image.fromarray(white).save(tmp_path / "a.png")
    np.testing.assert_array_equal(loaded(tmp_path / "a.png") != 0, white)


def test_png_with_one_transparent_colour(tmp_path):
    data = picture((20, 30, 3)) // 128
    Image.fromarray(data).save(tmp_path / "a.png", transparency=(1, 0, 1))
    window = open_source(tmp_path / "a.png").read((), ALL, ALL)
    np.testing.assert_array_equal(window.pixels, bands_first(data))
    np.testing.assert_array_equal(window.masked[0], (data == (1, 0, 1)).all(-1))


def test_interlaced_png(tmp_path):
    data = picture((19, 21, 3), "u2")
    passes = [(0, 8, 0, 8), (0, 8, 4, 8), (4, 8, 0, 4), (0, 4, 2, 4), (2, 4, 0, 2), (0, 2, 1, 2)]
    rows = [row for y, dy, x, dx in [*passes, (1, 2, 0, 1)] for row in data[y::dy, x::dx]]
    stream = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in rows))
    chunks = png.chunk(b"IDAT", stream) + png.chunk(b"IEND", b"")
    (tmp_path / "a.png").write_bytes(png.header(21, 19, 16, 3, interlaced=True) + chunks)
    assert_windows(open_source(tmp_path / "a.png"), bands_first(data))


def test_png_keeps_its_colour_resolution_and_text(tmp_path):
    extra = PngImagePlugin.PngInfo()
    extra.add(b"gAMA", struct.pack(">I", 100_000))
    extra.add_itxt("Copyright", "© Zoë")
    options = {"pnginfo": extra, "dpi": (300, 300), "icc_profile": srgb_profile()}
    Image.fromarray(picture((20, 30, 3))).save(tmp_path / "a.png", **options)
    exported(tmp_path / "a.png", tmp_path / "b.png")
    with Image.open(tmp_path / "a.png") as before, Image.open(tmp_path / "b.png") as after:
        assert set(before.info) == {"gamma", "Copyright", "dpi", "icc_profile"}
        assert before.info.items() <= after.info.items()


@pytest.mark.parametrize("suffix", ["jpg", "png"])
@pytest.mark.parametrize("orientation", [1, 3, 6, 7])
def test_exif_orientation(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(smooth((40, 56, 3))).save(tmp_path / f"a.{suffix}", exif=exif)
    with Image.open(tmp_path / f"a.{suffix}") as reopened:
        upright = np.asarray(ImageOps.exif_transpose(reopened))
    assert_windows(open_source(tmp_path / f"a.{suffix}"), bands_first(upright))


@pytest.mark.parametrize("progressive", [False, True])
@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
@pytest.mark.parametrize("huge", [False, True])
def test_jpeg(tmp_path, request, huge, mode, progressive):
    if huge:
        request.getfixturevalue("everything_is_huge")
    options = {"icc_profile": (profile := srgb_profile()), "dpi": (240, 240), "subsampling": 0}
    original = Image.fromarray(smooth((70, 90, 3))).convert(mode)
    original.save(tmp_path / "a.JPEG", progressive=progressive, **options)
    with (tmp_path / "a.JPEG").open("ab") as file:
        file.write(b"a phone's video follows the picture")
    source = open_source(tmp_path / "a.JPEG")
    assert source.needs_staging == huge
    exported(source, tmp_path / "b.tif")
    with Image.open(tmp_path / "a.JPEG") as before, Image.open(tmp_path / "b.tif") as after:
        assert (after.mode, after.info["dpi"]) == (mode, (240, 240))
        assert after.info["icc_profile"] == profile
        np.testing.assert_allclose(np.asarray(after, int), before, atol=2 if huge else 0)


@pytest.mark.parametrize("codec", ["jp2", "j2k"])
@pytest.mark.parametrize(("shape", "dtype"), [((70, 90), "u2"), ((70, 90, 3), "u1")])
def test_jpeg_2000(tmp_path, codec, shape, dtype):
    data = picture(shape, dtype)
    coded = imagecodecs.jpeg2k_encode(data, codecformat=codec, reversible=True)
    (tmp_path / f"a.{codec}").write_bytes(coded)
    np.testing.assert_array_equal(loaded(tmp_path / f"a.{codec}"), data)
    assert open_source(tmp_path / f"a.{codec}").is_rgb == (len(shape) == 3)


def test_jpeg_2000_keeps_its_profile_and_resolution(tmp_path):
    def box(kind, data):
        return struct.pack(">I", len(data) + 8) + kind + data

    data, profile = picture((40, 50, 3)), srgb_profile()
    described = box(b"ihdr", struct.pack(">IIHBBBB", 40, 50, 3, 7, 7, 0, 0))
    described += box(b"colr", b"\2\0\0" + profile)
    described += box(b"res ", box(b"resc", struct.pack(">4H2b", 300, 254, 600, 254, 4, 4)))
    stream = imagecodecs.jpeg2k_encode(data, codecformat="j2k", reversible=True)
    start = box(b"jP  ", b"\r\n\x87\n") + box(b"ftyp", b"jp2 \0\0\0\0jp2 ")
    (tmp_path / "a.jp2").write_bytes(start + box(b"jp2h", described) + box(b"jp2c", stream))
    exported(tmp_path / "a.jp2", tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as result:
        np.testing.assert_array_equal(result.asarray(), data)
        assert result.pages[0].iccprofile == profile
        assert result.pages[0].resolution == pytest.approx((600, 300))


@pytest.mark.parametrize(("suffix", "mode"), [("bmp", "RGB"), ("gif", "P"), ("ppm", "RGB")])
def test_other_pictures(tmp_path, suffix, mode):
    original = Image.fromarray(picture((30, 40, 3))).convert(mode)
    original.save(tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(loaded(tmp_path / f"a.{suffix}"), original.convert("RGB"))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("shape", "dtype", "axes"),
    [
        ((30, 5000), "<f4", "YX"),
        ((40, 1500, 3), ">u2", "YXC"),
        ((3, 40, 50), "i1", "QYX"),
        ((2, 40, 50, 6), "<f8", "QYXC"),
        ((1, 1), "u1", "YX"),
    ],
)
def test_npy(tmp_path, shape, dtype, axes, order):
    data = picture(shape, dtype[-2:]).astype(dtype, order=order)
    np.save(tmp_path / "a.npy", data)
    source = open_source(tmp_path / "a.npy")
    assert (source.axes, source.is_rgb) == (axes, shape[-1] == 3)
    assert_windows(source, np.moveaxis(data, -1, -3) if "C" in axes else data[..., None, :, :])


def test_slices_of_the_lazy_array(tmp_path):
    data = picture((3, 2100, 40, 2))
    np.save(tmp_path / "a.npy", data)
    lazy = open_image(tmp_path / "a.npy").data
    assert lazy.numblocks == (3, 2, 1, 1)
    np.testing.assert_array_equal(lazy[1:, 2000::3, 5, 1], data[1:, 2000::3, 5, 1])


def test_plain_files_do_not_import_the_heavy_libraries(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", picture((20, 30)))
    Image.fromarray(picture((20, 30))).save(tmp_path / "a.png")
    script = (
        "import sys; from crfdask.formats import open_source, export, store\n"
        "for path in sys.argv[1:]: open_source(path).read((), slice(9), slice(9))\n"
        "print([name for name in ('rasterio', 'zarr', 'dask', 'fsspec') if name in sys.modules])"
    )
    command = [sys.executable, "-c", script, tmp_path / "a.tif", tmp_path / "a.png"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "[]\n"


def test_a_huge_jpeg_in_ycck_gives_the_same_inks(tmp_path, everything_is_huge):
    # Gentle slopes, because decoders differ in how they enlarge subsampled chroma.
    inks = (np.indices((70, 90)).sum(0)[..., None] // 4 + [20, 80, 140, 200]).astype(np.uint8)
    coded = imagecodecs.jpeg8_encode(inks, colorspace="cmyk", outcolorspace="ycck")
    (tmp_path / "a.jpg").write_bytes(coded)
    with Image.open(tmp_path / "a.jpg") as expected:
        assert expected.info["adobe_transform"] == 2
        np.testing.assert_allclose(loaded(tmp_path / "a.jpg").astype(int), expected, atol=2)


def test_jpeg_2000_of_several_blocks(tmp_path):
    data = np.resize(picture(997), (1100, 1050)) // 64
    (tmp_path / "a.jp2").write_bytes(imagecodecs.jpeg2k_encode(data, reversible=True))
    assert_windows(open_source(tmp_path / "a.jp2"), data[None])
