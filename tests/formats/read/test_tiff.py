"""TIFFs written by tifffile, Pillow and GDAL, read back window by window."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

from crfdask import InputError
from crfdask.formats import open_image, open_source
from crfdask.formats.read.staging import stage
from crfdask.formats.read.streams import TIFF_STREAMS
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

DTYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    size=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    planes=st.integers(1, 3),
    bands=st.sampled_from([1, 2, 3, 7]),
    dtype=st.sampled_from(DTYPES),
    planar=st.booleans(),
    pieces=st.sampled_from([{}, {"tile": (16, 32)}, {"rowsperstrip": 5}]),
    compression=st.sampled_from([None, "zlib", "lzw", "zstd", "packbits"]),
    byteorder=st.sampled_from("<>"),
    bigtiff=st.booleans(),
)
def test_any_layout(tmp_path_factory, size, planes, bands, dtype, planar, pieces, **options):
    path = tmp_path_factory.mktemp("layout") / "a.tif"
    data = picture((planes, bands, *size), dtype)
    stored, axes = (data, "ZSYX") if planar else (np.moveaxis(data, 1, -1), "ZYXS")
    if bands == 1:
        stored, axes = data[:, 0], "ZYX"
    else:
        options["planarconfig"] = "separate" if planar else "contig"
    tifffile.imwrite(
        path, stored, photometric="minisblack", metadata={"axes": axes}, **pieces, **options
    )
    assert_windows(open_source(path), data)
    np.testing.assert_array_equal(loaded(path), stored)


@pytest.mark.parametrize("planar", ["contig", "separate"])
@pytest.mark.parametrize(
    ("compression", "dtype", "predictor"),
    [
        ("zlib", ">u2", True),
        ("zlib", ">f4", True),
        ("lzw", "u1", False),
        ("lzw", "<f4", True),
        ("lzma", "i2", True),
        ("packbits", "u1", False),
        ("zstd", "u2", True),
    ],
)
def test_one_huge_strip(tmp_path, everything_is_huge, compression, dtype, predictor, planar):
    data = picture((3, 150, 130), dtype[-2:])
    data[:, 40:110] = 7
    tifffile.imwrite(
        tmp_path / "a.tif",
        data if planar == "separate" else np.moveaxis(data, 0, -1),
        photometric="rgb",
        planarconfig=planar,
        compression=compression,
        predictor=predictor,
        rowsperstrip=150,
        byteorder=">" if dtype[0] == ">" else "<",
    )
    source = open_source(tmp_path / "a.tif")
    assert source.needs_staging
    assert_windows(source, data)
    staged = stage(source, tmp_path / "stage")
    assert not staged.needs_staging
    assert staged.fingerprint() == source.fingerprint()
    (tmp_path / "a.tif").unlink()
    assert_windows(staged, data)


@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits", "tiff_adobe_deflate"])
def test_one_huge_strip_from_libtiff(tmp_path, everything_is_huge, compression):
    data = picture((400, 300)) // 32
    Image.fromarray(data).save(tmp_path / "a.tif", compression=compression, strip_size=1 << 20)
    assert_windows(open_source(tmp_path / "a.tif"), data[None])


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 60_000), st.sampled_from([1, 2, 16, 256]), st.integers(50, 9000))
def test_lzw_in_pieces_equals_lzw_whole(length, values, step):
    data = np.random.default_rng(length).integers(values, size=length, dtype=np.uint8).tobytes()
    packed = imagecodecs.lzw_encode(data)
    pieces = (packed[start : start + step] for start in range(0, len(packed), step))
    assert b"".join(TIFF_STREAMS[5][0](pieces)) == data


def test_wide_strips_are_staged_once(tmp_path):
    data = np.resize(picture(9001), (1100, 8200))
    tifffile.imwrite(tmp_path / "a.tif", data, compression="zstd", rowsperstrip=7)
    source = open_source(tmp_path / "a.tif")
    assert source.needs_staging
    assert_windows(stage(source, tmp_path / "stage"), data[None], count=2)
    written = {path: path.stat().st_mtime_ns for path in (tmp_path / "stage").rglob("*")}
    stage(source, tmp_path / "stage")
    assert written == {path: path.stat().st_mtime_ns for path in written}


def test_staging_notices_another_file(tmp_path, everything_is_huge):
    for seed in (0, 1):
        data = picture((2, 90, 80), seed=seed)
        options = {"compression": "zlib", "metadata": {"axes": "CYX"}}
        tifffile.imwrite(tmp_path / "a.tif", data, **options)
        assert_windows(stage(open_source(tmp_path / "a.tif"), tmp_path / "stage"), data)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied(tmp_path, orientation):
    data = picture((40, 56, 3))
    tag = (274, "H", 1, orientation, True)
    tifffile.imwrite(
        tmp_path / "a.tif", data, tile=(16, 16), extratags=[tag], resolution=(100, 200)
    )
    turned = Image.fromarray(data)
    turned.getexif()[274] = orientation
    upright = np.asarray(ImageOps.exif_transpose(turned))
    source = open_source(tmp_path / "a.tif")
    assert_windows(source, bands_first(upright))
    assert source.metadata.dpi == ([200, 100] if orientation > 4 else [100, 200])


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "CMYK", "LAB", "I;16", "F"])
def test_pillow_sees_the_same_picture_after_a_trip(tmp_path, mode):
    original = Image.fromarray(picture((50, 60, 4)))
    if mode == "LAB":
        original = Image.frombytes("LAB", original.size, original.convert("RGB").tobytes())
    original = original.convert("RGB").convert(mode) if mode == "P" else original.convert(mode)
    original.save(tmp_path / "a.tif", icc_profile=(profile := srgb_profile()), dpi=(300, 600))
    if mode == "1":
        np.testing.assert_array_equal(loaded(tmp_path / "a.tif"), original)
        return
    exported(tmp_path / "a.tif", tmp_path / "b.tif")
    with Image.open(tmp_path / "b.tif") as result:
        assert result.mode == {"P": "RGB"}.get(mode, mode)
        np.testing.assert_array_equal(result, original.convert(result.mode))
        assert (result.info["icc_profile"], result.info["dpi"]) == (profile, (300, 600))


def test_lab_has_no_jump_at_neutral(tmp_path):
    data = np.array([[[200, 255, 1], [200, 1, 255]]], np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="cielab")
    assert loaded(tmp_path / "a.tif").tolist() == [[[200, 127, 129], [200, 129, 127]]]


@pytest.mark.parametrize("dtype", ["u1", "u2", "?"])
def test_min_is_white_reads_as_it_looks(tmp_path, dtype):
    data = picture((20, 30)) > 99 if dtype == "?" else picture((20, 30), dtype)
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="miniswhite")
    np.testing.assert_array_equal(loaded(tmp_path / "a.tif"), ~data)


def test_min_is_white_measurements_keep_their_values_and_their_look(tmp_path):
    data = picture((20, 30), "f4")
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="miniswhite")
    exported(tmp_path / "a.tif", tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as result:
        assert result.pages[0].photometric.name == "MINISWHITE"
        np.testing.assert_array_equal(result.asarray(), data)


def test_microscopy_palette_holds_intensities(tmp_path):
    data, table = picture((2, 20, 30)) // 64, picture((3, 256), "u2")
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, colormap=table)
    open_source(tmp_path / "a.tif").check_restorable()
    np.testing.assert_array_equal(loaded(tmp_path / "a.tif"), data)


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "jpeg"},
        {"compression": "jpeg", "compressionargs": {"outcolorspace": "rgb"}},
        {"compression": "jpeg2000"},
        {"compression": "webp"},
    ],
)
def test_slide_takes_the_full_resolution(tmp_path, options):
    data = picture((300, 260, 3))
    description = "Aperio Image Library v12\n260x300 (128x128)|AppMag = 40|MPP = 0.2527"
    with tifffile.TiffWriter(tmp_path / "a.SVS") as writer:
        common = {"photometric": "rgb", "metadata": None}
        writer.write(data, tile=(128, 128), description=description, **common, **options)
        writer.write(data[::8, ::8], description="Aperio Image Library v12\nthumb", **common)
        writer.write(data[::2, ::2], tile=(128, 128), description=description, **common, **options)
        label = picture((400, 400, 3))
        writer.write(label, subfiletype=1, description="Aperio Image\nlabel 400x400", **common)
    source = open_source(tmp_path / "a.SVS")
    assert_windows(source, bands_first(tifffile.imread(tmp_path / "a.SVS", key=0)))
    assert source.is_rgb
    assert source.metadata.spacing["X"] == [0.2527, "micrometer"]
    assert source.metadata.tags == {"magnification": "40"}
    np.testing.assert_array_equal(loaded(tmp_path / "a.SVS", series="Label"), label)


def test_aperio_jpeg_2000_in_ycbcr_comes_out_as_rgb(tmp_path):
    colors = Image.fromarray(picture((64, 64, 3)))
    coded = np.asarray(colors.convert("YCbCr"))
    tile = imagecodecs.jpeg2k_encode(coded, codecformat="j2k", mct=False, reversible=True)
    options = {"tile": (64, 64), "compression": 33003, "photometric": "rgb"}
    tifffile.imwrite(tmp_path / "a.svs", iter([tile]), shape=coded.shape, dtype="u1", **options)
    assert np.abs(loaded(tmp_path / "a.svs").astype(int) - colors).max() <= 3


def test_uncompressed_ycbcr_comes_out_as_rgb(tmp_path):
    colors = Image.fromarray(picture((30, 40, 3)))
    colors.convert("YCbCr").save(tmp_path / "a.tif")
    assert np.abs(loaded(tmp_path / "a.tif").astype(int) - colors).max() <= 3


def test_a_thumbnail_that_comes_first_is_passed_over(tmp_path):
    data = picture((200, 240))
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        writer.write(data[::7, ::9], metadata=None)
        writer.write(data, metadata=None)
    with pytest.warns(UserWarning, match="2 pages"):
        np.testing.assert_array_equal(loaded(tmp_path / "a.tif"), data)


@pytest.mark.parametrize("axes", ["TZCYX", "CTZYX", "ZYXS", "CYXS", "TRCYX"])
def test_ome_tiff_with_any_axes(tmp_path, axes):
    sizes = {"T": 2, "Z": 4, "C": 2, "R": 3, "Y": 20, "X": 30, "S": 3}
    data = picture([sizes[letter] for letter in axes], "u2")
    described = {"axes": axes, "PhysicalSizeX": 110, "PhysicalSizeXUnit": "nm"}
    photometric = "rgb" if "S" in axes else "minisblack"
    tifffile.imwrite(tmp_path / "a.ome.tif", data, metadata=described, photometric=photometric)
    image = open_image(tmp_path / "a.ome.tif")
    assert image.axes == {"ZYXS": "ZYXC"}.get(axes, axes)
    assert image.channel_axis == axes.index("S" if "S" in axes else "C")
    assert image.metadata.spacing["X"] == [110, "nanometer"]
    np.testing.assert_array_equal(image.data, data)
    for name in ("b.ome.tif", "b.tif"):
        exported(tmp_path / "a.ome.tif", tmp_path / name)
        with tifffile.TiffFile(tmp_path / name) as result:
            assert result.series[0].axes == axes
            np.testing.assert_array_equal(result.asarray(), data)


def test_series_by_number_or_name(tmp_path):
    first, second = picture((20, 30)), picture((2, 25, 35), "u2")
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        writer.write(first, metadata={"Name": "well A", "PhysicalSizeX": 1.0})
        writer.write(second, metadata={"Name": "well B", "axes": "ZYX", "PhysicalSizeX": 2.0})
    np.testing.assert_array_equal(loaded(tmp_path / "a.ome.tif"), first)
    for series in (1, "1", "well B"):
        np.testing.assert_array_equal(loaded(tmp_path / "a.ome.tif", series=series), second)
    source = open_source(tmp_path / "a.ome.tif", series=1)
    assert source.metadata.spacing["X"][0] == 2
    assert "--series" in source.notes()[0]
    with pytest.raises(InputError, match=r"no series 2.*1 \(well B\)"):
        open_source(tmp_path / "a.ome.tif", series=2)


def test_ome_tiff_in_several_files(tmp_path):
    data = picture((2, 20, 30))
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{z}.ome.tif">urn:uuid:{z}'
        "</UUID></TiffData>"
        for z in range(2)
    )
    for z in range(2):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{z}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            'Type="uint8" SizeX="30" SizeY="20" SizeZ="2" SizeC="1" SizeT="1">'
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", data[z], description=xml, metadata=None)
    assert_windows(open_source(tmp_path / "0.ome.tif"), data[:, None])
    (tmp_path / "1.ome.tif").unlink()
    with pytest.raises(InputError, match="planes are missing"):
        open_source(tmp_path / "0.ome.tif")


@pytest.mark.parametrize("one_header", [False, True])
def test_imagej_hyperstack(tmp_path, one_header):
    data = picture((2, 3, 2, 20, 30), "u2")
    described = {"axes": "TZCYX", "unit": "um", "spacing": 2.5, "finterval": 0.5}
    described |= {"Labels": ["DAPI", "GFP"] * 6, "cf": 0, "c0": -32768, "c1": 1}
    options = {"imagej": True, "resolution": (4, 5), "truncate": one_header, "byteorder": ">"}
    tifffile.imwrite(tmp_path / "a.tif", data, metadata=described, **options)
    source = open_source(tmp_path / "a.tif")
    assert_windows(source, data)
    assert source.metadata.band_names == ["DAPI", "GFP"]
    assert [source.metadata.micrometers(axis) for axis in "XYZ"] == [0.25, 0.2, 2.5]
    assert source.metadata.offsets == [-32768, -32768]
    assert source.metadata.spacing["T"] == [0.5, "second"]


def test_axes_name_what_the_file_does_not(tmp_path):
    data = picture((5, 20, 30))
    tifffile.imwrite(tmp_path / "a.tif", data, metadata=None)
    assert open_source(tmp_path / "a.tif").shape == (5, 1, 20, 30)
    assert_windows(open_source(tmp_path / "a.tif", axes="cyx"), data)
    assert_windows(open_source(tmp_path / "a.tif", axes="YXC"), bands_first(data))
    for wrong in ("YX", "ZZX", "CZT", "Y X"):
        with pytest.raises(InputError, match="3 different letters"):
            open_source(tmp_path / "a.tif", axes=wrong)


def test_axes_rescue_a_stack_that_was_saved_as_rgba(tmp_path):
    data = picture((4, 20, 30))
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="rgb", planarconfig="separate")
    assert_windows(open_source(tmp_path / "a.tif", axes="ZYX"), data[:, None])


def test_bands_last_without_a_word_from_the_writer(tmp_path):
    data = picture((40, 30, 6))
    tifffile.imwrite(tmp_path / "a.tif", data, compression="zlib")
    assert_windows(open_source(tmp_path / "a.tif"), bands_first(data))


def test_threads_share_one_source(tmp_path):
    data = picture((8, 64, 64), "u2")
    tifffile.imwrite(tmp_path / "a.tif", data, tile=(16, 16), compression="lzw")
    source = open_source(tmp_path / "a.tif")
    with ThreadPoolExecutor(4) as pool:
        planes = list(pool.map(lambda z: source.read((z % 8,), ALL, ALL).pixels[0], range(32)))
    np.testing.assert_array_equal(planes, np.tile(data, (4, 1, 1)))
    assert len(pickle.dumps(source)) < 2000


def test_fingerprint_follows_the_content_and_not_the_name(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", picture((20, 30)))
    before = open_source(tmp_path / "a.tif").fingerprint()
    moved = (tmp_path / "a.tif").rename(tmp_path / "scan [1] é.TIF")
    assert open_source(moved).fingerprint() == before
    tifffile.imwrite(moved, changed := picture((20, 30), seed=1))
    assert open_source(moved).fingerprint()["content"] != before["content"]
    np.testing.assert_array_equal(read_all(open_source(moved))[0], changed)


def test_small_windows_do_not_decode_a_large_strip_again(tmp_path):
    data = picture((1200, 1000))
    tifffile.imwrite(tmp_path / "a.tif", data, compression="zstd", rowsperstrip=1100)
    source = open_source(tmp_path / "a.tif")
    source.read((), slice(1090, 1110), slice(9)).pixels[...] = 0
    (tmp_path / "a.tif").unlink()
    assert_windows(source, data[None])


def test_staging_confines_a_corrupt_strip_to_its_own_rows(tmp_path):
    data = np.resize(picture(9001), (1100, 4200))
    tifffile.imwrite(tmp_path / "a.tif", data, compression="zlib", rowsperstrip=10)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        offset = file.pages[0].dataoffsets[70]
    with (tmp_path / "a.tif").open("r+b") as file:
        file.seek(offset + 20)
        file.write(bytes(20))
    staged = stage(open_source(tmp_path / "a.tif"), tmp_path / "stage")
    for rows in (slice(700), slice(710, None), slice(1030, None)):
        np.testing.assert_array_equal(staged.read((), rows, ALL).pixels[0], data[rows])
    with pytest.raises(InputError, match="strip 70"):
        staged.read((), slice(650, 750), ALL)
