"""CZI, ND2 and LIF files."""

import os
import struct
import sys
from pathlib import Path

import liffile
import numpy as np
import psutil
import pytest
import tifffile

from crfdask import InputError
from crfdask.formats import open_source
from crfdask.formats.read import nd2 as nd2_reader
from crfdask.formats.read.czi import pixels as czi_reader
from crfdask.formats.read.staging import stage
from crfdask.formats.reader import DamagedInput
from tests.formats.helpers import ALL, assert_windows, bands_first, exported, picture, read_all
from tests.formats.read.microscope_files import (
    STAINS,
    STEPS,
    attach_to_czi,
    enlarge_czi_tile,
    write_czi,
    write_czi_tiles,
    write_lif,
    write_nd2,
)
from tests.formats.read.slide_files import LABEL, encoded
from tests.ordinary import denoise, is_restored, noisy

pytestmark = pytest.mark.usefixtures("in_a_folder")
# (well, T, Z, C, Y, X)
WELLS = picture((2, 2, 3, 2, 30, 45), "uint16") >> 4
RGB = picture((30, 45, 3))
WRITERS = {
    "CZI": lambda wells: write_czi("a.czi", wells),
    "ND2": lambda wells: write_nd2("a.nd2", wells.swapaxes(0, 1)[..., None]),
    "LIF": lambda wells: write_lif(
        "a.lif", [(name, "TZCYX", well) for name, well in zip(("A1", "B2"), wells, strict=True)]
    ),
}
LIBRARIES = {"CZI": "pylibCZIrw.czi", "ND2": "nd2", "LIF": "liffile"}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_position_is_a_series_with_its_sizes_and_stains(kind):
    path = WRITERS[kind](WELLS)
    for series, well in zip((None, "B2"), WELLS, strict=True):
        source = open_source(path, series=series)
        assert_windows(source, well)
        assert (source.reader.format, source.axes) == (kind, "TZCYX")
        assert source.series_names == ("A1", "B2") and source.unread and source.has_stains
        metadata = source.metadata
        assert dict(zip(metadata.band_names, metadata.band_colors, strict=True)) == STAINS
        assert {axis: step for axis, (step, _) in metadata.spacing.items()} == STEPS
        assert (metadata.spacing["X"][1], metadata.spacing["T"][1]) == ("micrometer", "second")
        assert (metadata.bits, metadata.tags) == (12, {"magnification": "20"})


@pytest.mark.parametrize("kind", WRITERS)
def test_all_positions_are_denoised(kind):
    wells = np.stack([noisy(index) for index in range(4)]).reshape(2, 1, 1, 2, 96, 128)
    denoise(WRITERS[kind](wells), "{series}.ome.tif", "--series", "all")
    assert is_restored(tifffile.imread("A1.ome.tif")[0], 0)
    assert is_restored(tifffile.imread("B2.ome.tif")[1], 3)
    metadata = open_source("B2.ome.tif").metadata
    assert metadata.band_names == [*STAINS] and metadata.micrometers("X") == STEPS["X"]


@pytest.mark.parametrize("kind", WRITERS)
def test_without_the_library_the_message_says_what_to_install(kind, monkeypatch):
    path = WRITERS[kind](WELLS)
    monkeypatch.setitem(sys.modules, LIBRARIES[kind], None)
    message = " ".join(denoise(path, "out.tif", status=2).split())
    assert f"microscopy extra, or run: pip install {LIBRARIES[kind].split('.')[0]}" in message


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("share", [0.002, 0.3, 0.9])
def test_a_file_that_was_cut_is_damaged(kind, share):
    path = WRITERS[kind](WELLS)
    os.truncate(path, int(Path(path).stat().st_size * share))
    with pytest.raises(DamagedInput, match=f"{path} is damaged"):
        open_source(path, series=1)


@pytest.mark.parametrize("kind", ["ND2", "LIF"])
def test_a_url_is_read(kind, web):
    assert_windows(open_source(f"{web.url}/{WRITERS[kind](WELLS)}", series=1), WELLS[1])


def test_a_czi_url_is_to_be_downloaded(web):
    with pytest.raises(InputError, match="Download it first"):
        open_source(f"{web.url}/{WRITERS['CZI'](WELLS)}")


@pytest.mark.parametrize(
    "write",
    [
        lambda: write_czi_tiles("a.czi", {(0, 0): RGB}),
        lambda: write_nd2("a.nd2", RGB[None, None, None, None]),
        lambda: write_lif("a.lif", [("a", "YXS", RGB[..., ::-1])]),
    ],
    ids=WRITERS,
)
def test_a_colour_camera_gives_red_first(write):
    source = open_source(write())
    assert_windows(source, bands_first(RGB))
    assert source.is_rgb and not source.metadata.band_names


@pytest.mark.parametrize("kind", ["CZI", "ND2"])
def test_large_compressed_planes_are_decoded_once(kind, monkeypatch):
    for module in (czi_reader, nd2_reader):
        monkeypatch.setattr(module, "WHOLE_BYTES", 1000)
    tall = picture((1, 1, 1, 2, 1100, 24), "uint16") >> 4
    path = write_czi("a", tall) if kind == "CZI" else write_nd2("a", tall[..., None], True)
    source, calls = open_source(path), []
    assert source.needs_staging
    read = source.reader.read
    with monkeypatch.context() as patch:
        patch.setattr(type(source.reader), "read", lambda _, key: calls.append(key) or read(key))
        staged = stage(source, "staged")
    assert len(calls) == 1
    assert_windows(staged, tall[0, 0, 0])


def test_a_czi_may_count_from_any_time():
    assert_windows(open_source(write_czi("a.czi", WELLS, first_time=5)), WELLS[0])


@pytest.mark.parametrize(("tile", "blank"), [(RGB, 255), (RGB[..., 0].astype("f4"), 0)])
def test_a_gap_in_a_czi_mosaic_looks_empty(tile, blank):
    expected = np.full((60, 90, *tile.shape[2:]), blank, tile.dtype)
    expected[:30, :45] = expected[30:, 45:] = tile
    source = open_source(write_czi_tiles("a.czi", {(0, 0): tile, (45, 30): tile}))
    assert_windows(source, bands_first(expected))


@pytest.mark.parametrize("factor", [2, 3])
def test_a_czi_pyramid_is_used_for_overviews_only(factor):
    small = np.full((20, 28), 7, np.uint8)
    full = picture((20 * factor, 28 * factor))
    write_czi_tiles("a.czi", {(0, 0): small, (0, 1): full[1:], (1, 0): full[:, 1:]})
    enlarge_czi_tile("a.czi", small.shape, factor)
    full[0, 0] = 0
    source = open_source("a.czi")
    assert_windows(source, full[None])
    assert_windows(source.reduced(10), small[None])


def test_a_czi_slide_has_its_label():
    inner = Path(write_czi_tiles("label.czi", {(0, 0): RGB[:9]})).read_bytes()
    attachments = {"Label": (b"CZI", inner), "Thumbnail": (b"JPG", encoded(LABEL, "JPEG"))}
    attach_to_czi(write_czi_tiles("a.czi", {(0, 0): RGB}), attachments | {"Times": (b"", b"0")})
    source = open_source("a.czi")
    assert source.series_names == ("", "label", "thumbnail") and source.side_pictures == {1, 2}
    assert "the attachment Times" in source.unread
    assert_windows(open_source("a.czi", series="label"), bands_first(RGB[:9]))
    thumbnail = read_all(open_source("a.czi", series="thumbnail"))
    np.testing.assert_allclose(thumbnail, bands_first(LABEL), atol=2)


def test_a_czi_of_several_files_is_refused():
    data = bytearray(Path(write_czi_tiles("a.czi", {(0, 0): RGB})).read_bytes())
    Path("a(1).czi").write_bytes(data)
    assert open_source("a.czi").is_rgb
    struct.pack_into("<I", data, 80, 1)
    Path("a(1).czi").write_bytes(data)
    with pytest.raises(InputError, match="split over several files"):
        open_source("a.czi")


@pytest.mark.parametrize("compressed", [False, True])
def test_an_nd2_that_was_stopped_says_so(compressed):
    pixels = WELLS.swapaxes(0, 1)[..., None]
    source = open_source(write_nd2("a.nd2", pixels, compressed, acquired=7))
    expected = WELLS[0].copy()
    expected[1, 1:] = 0
    assert_windows(source, expected)
    assert "stopped after 7 of 12 frames" in source.notes()[-1]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists what each mapping holds")
def test_a_mapped_nd2_does_not_stay_in_memory():
    path = Path(write_nd2("a.nd2", np.ones((1, 1, 1, 1, 1000, 1000, 1), "u2"))).absolute()
    source = open_source(path)
    assert source.read((), ALL, ALL).pixels.all()
    assert [m.rss for m in psutil.Process().memory_maps() if m.path == str(path)] == [0]


def test_an_nd2_of_the_old_kind_is_not_taken_for_one_jpeg_2000():
    Path("a.nd2").write_bytes(encoded(RGB, "JPEG2000"))
    assert open_source("a.nd2", version=1).shape == (3, 30, 45)
    with pytest.raises(DamagedInput, match="index at its end"):
        open_source("a.nd2")


@pytest.mark.parametrize("axes", ["TZCYX", "CTZYX", "TCZYX", "ZTYCX"])
def test_any_order_of_a_lif_is_read_as_liffile_does(axes):
    write_lif("a.lif", [("a", axes, WELLS[0].transpose(["TZCYX".index(axis) for axis in axes]))])
    source = open_source("a.lif")
    with liffile.LifFile("a.lif") as file:
        image = file.images[0]
        assert_windows(source, image.asarray().transpose([*map(image.dims.index, source.axes)]))


def test_the_tiles_line_scans_and_namesakes_of_a_lif():
    planes = WELLS[0, 0, :, 0]
    images = [("scan", "MYX", planes), ("cut", "ZX", planes[0]), ("cut", "X", planes[0, 0])]
    write_lif("a.lif", [*images, ("cut", "EYX", planes)])
    source = open_source("a.lif", series="scan/tile 3")
    assert_windows(source, planes[2:])
    assert source.series_names[2:] == ("scan/tile 3", "cut", "cut")
    assert "cut, which is no ordinary image" in source.unread
    section = open_source("a.lif", series="cut")
    assert_windows(section, planes[:1])
    assert section.metadata.micrometers("Y") == STEPS["Z"]
    exported(open_source("a.lif", series=4), "spectrum.ome.tif")
    np.testing.assert_array_equal(tifffile.imread("spectrum.ome.tif"), planes)


@pytest.mark.parametrize(
    "settings",
    [
        '<ATLConfocalSettingDefinition><Spectro><MultiBand Channel="1" DyeName="Leica/DAPI"/>'
        '<MultiBand Channel="2" DyeName="Cy5"/><MultiBand Channel="3" DyeName="GFP"/></Spectro>'
        '<DetectorList><Detector Channel="1" IsActive="1"/><Detector Channel="2" IsActive="0"/>'
        '<Detector Channel="3" IsActive="1"/></DetectorList></ATLConfocalSettingDefinition>',
        '<ATLCameraSettingDefinition><WideFieldChannelInfo UserDefName="DAPI"/>'
        '<WideFieldChannelInfo FluoCubeName="GFP"/></ATLCameraSettingDefinition>',
    ],
    ids=["confocal", "camera"],
)
def test_a_lif_names_its_stains_in_the_instrument_too(settings):
    source = open_source(write_lif("a.lif", [("a", "TZCYX", WELLS[0])], settings))
    assert source.metadata.band_names == [*STAINS]
