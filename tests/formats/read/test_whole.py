"""Files from instruments come whole, with their stains and calibration, or say what is left."""

import dataclasses
import struct
from pathlib import Path

import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from PIL import Image
from pylibCZIrw import czi

from crfdask.formats import open_source
from crfdask.jobs.parts import restore_file
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.values.saturation import keep_range
from tests.formats.helpers import assert_windows, exported, picture, read_all
from tests.formats.read.microscope_files import (
    STEPS,
    attach_to_czi,
    write_czi,
    write_czi_blocks,
    write_czi_tiles,
    write_lsm,
    write_nd2,
)
from tests.jobs.support import pixels_of, quick_job
from tests.ordinary import denoise, is_restored, noisy
from tests.shared_data import DATA, needs_data

pytestmark = pytest.mark.usefixtures("in_a_folder")
LINES = picture((2, 50, 1, 40), "uint16")
DYES = {"DAPI": "0000FF", "GFP": "00FF00", "mCherry": "FF0000"}
SCALING = "".join(
    f'<Distance Id="{a}"><Value>{n}e-7</Value></Distance>' for a, n in ("X4", "Y4", "Z9")
)
SCALING = f"<Scaling><Items>{SCALING}</Items></Scaling>"


def information(inner):
    return f"<Information><Image>{inner}</Image></Information>"


def area(height, width, **others):
    return {"X": (0, width), "Y": (0, height), **others}


def line_scan(axis="T", compression=0, run=50):
    blocks = [
        (LINES[c, n : n + run], area(1, 40, C=(c, 1), **{axis: (n, run)}), compression)
        for c in range(2)
        for n in range(0, 50, run)
    ]
    return write_czi_blocks("a.czi", blocks, SCALING + information(f"<Size{axis}>50</Size{axis}>"))


def palm(fine, coarse, compression=0):
    channels = '<Channels><Channel Name="PALM"/><Channel Name="Widefield"/></Channels>'
    blocks = [(p, area(*coarse.shape, C=(c, 1)), compression) for c, p in enumerate((fine, coarse))]
    xml = SCALING + information(f"<Dimensions>{channels}</Dimensions>")
    return write_czi_blocks("a.czi", blocks, xml)


def ome_pixels(path, **options):
    exported(open_source(path, **options), "out.ome.tif")
    return ome_types.from_tiff("out.ome.tif").images[0].pixels


def missing(source):
    return [item for item in source.unread if item.endswith("that the file declares")]


@pytest.mark.parametrize(
    ("axis", "compression", "run"), [("T", 0, 50), ("T", 5, 10), ("Z", 6, 25), ("T", 0, 1)]
)
def test_the_lines_of_a_line_scan_are_rows(axis, compression, run):
    source = open_source(line_scan(axis, compression, run))
    assert_windows(source, LINES[:, :, 0])
    assert source.metadata.micrometers("Y") == (0.9 if axis == "Z" else None)
    assert not missing(source) and not source.notes()
    if not compression:  # Zeiss's library gives the first line of each sub-block.
        with czi.open_czi("a.czi") as file:
            first = file.read(plane={"C": 1, axis: 0})[0, :, 0]
        np.testing.assert_array_equal(read_all(source)[1, 0], first)


def test_a_sub_block_may_hold_a_whole_stack():
    stack = picture((3, 2, 20, 30), "uint16")
    write_czi_blocks("a.czi", [(stack, area(20, 30, C=(0, 2), Z=(4, 3)), 0)])
    assert_windows(open_source("a.czi"), stack)


@pytest.mark.parametrize("compression", [0, 4, 6])
@pytest.mark.parametrize("shape", [(80, 120), (10, 15)], ids=["finer", "coarser"])
def test_a_channel_on_another_grid_is_an_image_of_its_own(shape, compression):
    own, usual = picture(shape, "uint16"), picture((20, 30), "uint16", 1)
    source = open_source(palm(own, usual, compression), series="PALM")
    assert_windows(source, own[None])
    assert source.metadata.micrometers("X") == pytest.approx(0.4 * 30 / shape[1])
    assert source.metadata.band_names == ["PALM"] and not missing(source)
    assert_windows(open_source("a.czi"), usual[None])
    with czi.open_czi("a.czi") as file:
        shown = file.read((0, 0, 30, 20), {"C": 0}, zoom=shape[1] / 30)
    np.testing.assert_array_equal(shown[..., 0], own)


def test_every_grid_is_restored_and_named():
    denoise(palm(noisy(0), noisy(1, (48, 64))), "out.zarr")
    for part, (name, index) in enumerate([("Widefield", 1), ("PALM", 0)]):
        group = zarr.open_group(f"out.zarr/{part}", mode="r")
        assert group.attrs["multiscales"][0]["name"] == name
        assert is_restored(group["0"][...], index)


def test_a_collection_with_a_tile_size_is_the_same_job_again():
    path = palm(noisy(), noisy(1, (48, 64)))
    denoise(path, "out.zarr", "--tile", "64")
    denoise(path, "out.zarr", "--tile", "64")
    assert "tile was 64, is 32" in " ".join(
        denoise(path, "out.zarr", "--tile", "32", status=2).split()
    )


def test_each_scene_has_its_name_in_zarr_3():
    wells = np.stack([noisy(n, (32, 48)) for n in range(4)]).reshape(2, 1, 1, 2, 32, 48)
    denoise(write_czi("a.czi", wells), "out.zarr", "--series", "all", "--zarr-format", "3")
    groups = (zarr.open_group(f"out.zarr/{part}", mode="r") for part in range(2))
    assert [one.attrs["ome"]["multiscales"][0]["name"] for one in groups] == ["A1", "B2"]


@pytest.mark.parametrize("kind", ["line scan", "PALM"])
def test_a_run_that_began_on_part_of_a_czi_goes_on(kind):
    job = quick_job(
        line_scan() if kind == "line scan" else palm(noisy(), noisy(1, (48, 64))), "o.zarr"
    )
    restore_file(dataclasses.replace(job, in_part=True))
    begun = pixels_of("o.zarr")
    Path("o.zarr/.zgroup").unlink()
    assert "missed a page or a band" in denoise(job.input, "o.zarr")
    np.testing.assert_array_equal(pixels_of("o.zarr"), begun)
    denoise(job.input, "o.zarr", "--overwrite")
    assert open_source("o.zarr").pages or pixels_of("o.zarr").shape == (2, 50, 40)


def test_what_a_czi_declares_and_lacks_is_named():
    blocks = [(noisy(t), area(96, 128, S=(0, 1), T=(t, 1)), 0) for t in (0, 2)]
    write_czi_blocks("a.czi", blocks, information("<SizeT>5</SizeT><SizeS>2</SizeS>"))
    said = " ".join(denoise("a.czi", "out.tif").split())
    assert "2 of the 5 time points that" in said and "1 of the 2 images that" in said
    assert "holds 2 of its 3 planes" in said


def test_the_check_notices_a_reader_that_stops_short():
    assert missing(open_source(line_scan(), in_part=True)) == [
        "49 of the 50 time points that the file declares"
    ]


def test_pages_that_the_ome_xml_omits_are_named():
    tifffile.imwrite("a.ome.tif", picture((2, 20, 30)), metadata={"axes": "ZYX"})
    assert not missing(open_source("a.ome.tif"))
    tifffile.imwrite("a.ome.tif", picture((20, 30)), append="force", metadata=None, ome=False)
    assert missing(open_source("a.ome.tif")) == ["1 of the 2 images that the file declares"]


def test_frames_outside_the_loops_of_an_nd2_are_named():
    path = Path(write_nd2("a.nd2", picture((5, 1, 2, 1, 20, 30, 1))))
    five, three = ("uiCount\0".encode("utf-16-le") + struct.pack("<i", n) for n in (5, 3))
    assert not missing(open_source(path))
    path.write_bytes(path.read_bytes().replace(five, three))
    assert missing(open_source(path)) == ["4 of the 10 planes that the file declares"]


def test_further_arrays_in_an_npy_are_named():
    with Path("a.npy").open("wb") as file:
        np.save(file, noisy())
        np.save(file, noisy())
    assert open_source("a.npy").unread == ("the arrays after the first",)


def test_a_gap_is_the_white_of_the_declared_depth():
    tile = picture((30, 45, 3), "uint16") >> 4
    with czi.edit_czi(write_czi_tiles("a.czi", {(0, 0): tile, (45, 30): tile})) as editor:  # noqa: SIM117
        with editor.edit_session() as session:
            depth = information("<ComponentBitCount>12</ComponentBitCount>")
            session.set_xml(f"<ImageDocument><Metadata>{depth}</Metadata></ImageDocument>")
    assert (read_all(open_source("a.czi"))[:, 30:, :45] == 4095).all()


def test_a_fill_stays_within_the_declared_depth_whatever_marked_the_gap():
    before = np.full((1, 20, 20), 4000, np.uint16)
    before[0, 9, 9] = 65535
    after = Tile(before).with_filled(before.clip(0, 4200), before == 65535)
    kind = ImageKind(1, "uint16", nodata=0, bits=12)
    keep_range(Tile(before), after, Region.whole(before.shape), kind, [1])
    assert after.pixels.max() == 4095


@pytest.mark.parametrize(
    "positions",
    [
        "<List><Offsets>0 2.5 5 9</Offsets></List>",
        "<BinaryList><AttachmentName>TimeStamps</AttachmentName></BinaryList>",
    ],
    ids=["offsets", "stamps"],
)
def test_the_time_step_and_the_shown_names_of_a_czi(positions):
    blocks = [(picture((20, 30)), area(20, 30, T=(t, 1), C=(0, 1)), 0) for t in range(4)]
    xml = information(f"<Dimensions><T><Positions>{positions}</Positions></T></Dimensions>")
    xml += '<DisplaySetting><Channels><Channel Name="DAPI"/></Channels></DisplaySetting>'
    write_czi_blocks("a.czi", blocks, xml)
    if "Stamps" in positions:
        stamps = struct.pack("<ii4d", 40, 4, 100, 102.5, 105, 107.5)
        attach_to_czi("a.czi", {"TimeStamps": (b"CZTIMS", stamps)})
    pixels = ome_pixels("a.czi")
    assert (pixels.time_increment, pixels.channels[0].name) == (2.5, "DAPI")


def qptiff(pixels):
    def description(kind, inner=""):
        inner = f"<ImageType>{kind}</ImageType>{inner}<Objective>20x</Objective>"
        return {
            "description": f"<QPI>{inner}</QPI>",
            "software": "PerkinElmer-QPI",
            "metadata": None,
        }

    with tifffile.TiffWriter("a.qptiff") as file:
        for plane, (name, color) in zip(pixels, DYES.items(), strict=True):
            rgb = ",".join(map(str, bytes.fromhex(color)))
            inner = f"<Name>Opal</Name><Color>{rgb}</Color><Biomarker>{name}</Biomarker>"
            file.write(plane, **description("FullResolution", inner))
        for kind in ("Thumbnail", "Overview", "Label"):
            file.write(picture((8, 8, 3)), **description(kind))
    return "a.qptiff"


def ome_samples(pixels):
    tifffile.imwrite("a.ome.tif", pixels, photometric="rgb", planarconfig="separate")
    xml = tifffile.tiffcomment("a.ome.tif")
    start, end = xml.index("<Channel "), xml.index("</Channel>") + len("</Channel>")
    channels = "".join(
        f'<Channel ID="Channel:0:{n}" SamplesPerPixel="3" Name="{name}" '
        f'Color="{int.from_bytes(bytes.fromhex(color + "FF"), signed=True)}"/>'
        for n, (name, color) in enumerate(DYES.items())
    )
    tifffile.tiffcomment("a.ome.tif", xml[:start] + channels + xml[end:])
    return "a.ome.tif"


@pytest.mark.parametrize("write", [lambda p: write_lsm("a.lsm", p, DYES), qptiff, ome_samples])
def test_three_dyes_keep_their_names_and_colours(write):
    stains = picture((3, 30, 45))
    source = open_source(path := write(stains))
    assert source.has_stains and not missing(source)
    channels = ome_pixels(path).channels
    assert {c.name: bytes(c.color.as_rgb_tuple()).hex().upper() for c in channels} == DYES
    np.testing.assert_array_equal(tifffile.imread("out.ome.tif"), stains)
    exported(source, "out.png")
    np.testing.assert_array_equal(np.asarray(Image.open("out.png"))[..., 2], stains[0])


def test_the_fourth_dye_of_an_lsm_is_no_alpha():
    stains = picture((4, 30, 45))
    stains[3] = 9
    source = open_source(write_lsm("a.lsm", stains, DYES | {"Cy5": "FF00FF"}))
    assert_windows(source, stains)
    assert source.metadata.micrometers("X") == STEPS["X"]


def test_a_qptiff_has_its_label():
    assert open_source(qptiff(picture((3, 30, 45)))).series_names[2:] == ("macro", "label")


@pytest.mark.parametrize(
    ("names", "is_rgb"),
    [
        (["Alexa 594", "Alexa 488", "Alexa 405"], False),
        (["RFP", "GFP", "BFP"], False),
        (["Channel 0", "Channel 1", "Channel 2"], True),
        (["TL Brightfield"] * 3, True),
        (["R", "G", "B"], True),
    ],
)
def test_an_ome_zarr_in_red_green_and_blue_is_judged_by_its_names(names, is_rgb):
    group = zarr.open_group("a.zarr", mode="w", zarr_format=2)
    group.create_array("0", data=picture((3, 30, 45)))
    colors = ["FF0000", "00FF00", "0000FF"]
    channels = [{"label": n, "color": c} for n, c in zip(names, colors, strict=True)]
    image = {"axes": [*"cyx"], "datasets": [{"path": "0"}]}
    group.attrs.update(multiscales=[image], omero={"channels": channels})
    source = open_source("a.zarr")
    assert (source.is_rgb, bool(source.has_stains)) == (is_rgb, not is_rgb)


def text_tag(code, text):
    data = text.encode("latin-1")
    return {"extratags": [(code, "B", len(data), data, True)]}


def metaseries(state):
    items = {
        "state": ("bool", state),
        "x": ("float", 250),
        "y": ("float", 250),
        "units": ("string", "nm"),
    }
    inner = "".join(
        f'<prop id="spatial-calibration-{key}" type="{kind}" value="{value}"/>'
        for key, (kind, value) in items.items()
    )
    return {
        "description": f"<MetaData><PlaneInfo>{inner}</PlaneInfo></MetaData>",
        "software": "MetaSeries",
    }


@pytest.mark.parametrize(
    ("tags", "size"),
    [
        (text_tag(34682, "[Scan]\r\nPixelWidth=2.5e-007\r\nPixelHeight=2.5e-007\r\n"), 0.25),
        (text_tag(34682, "[Scan]\r\nPixelWidth=\r\n"), None),
        (text_tag(34118, "0\r\nAP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 250.0 nm\r\n"), 0.25),
        (text_tag(34118, "AP_PIXEL_SIZE\nPixel Size = 9 nm\nAP_WIDTH\nWidth = 10.0 µm\n"), 0.25),
        (metaseries("on"), 0.25),
        (metaseries("off"), None),
    ],
    ids=["FEI", "FEI blank", "Zeiss", "Zeiss width", "MetaSeries", "MetaSeries uncalibrated"],
)
def test_the_pixel_size_of_an_instruments_tiff(tags, size):
    tifffile.imwrite("a.tif", picture((30, 40)), metadata=None, **tags)
    assert ome_pixels("a.tif").physical_size_x == size


def test_the_pixel_size_of_an_stk():
    # Calibrated, with the places of the two sizes and of the unit, which follow the file.
    def write(end):
        items = [3, 1, 4, end, 5, end, 6, end + 8]
        tags = [(33628, "I", 8, items, True)]
        tifffile.imwrite("a.stk", picture((30, 40)), metadata=None, extratags=tags)
        # MetaMorph counts pairs.
        eight, four = (struct.pack("<HHI", 33628, 4, count) for count in (8, 4))
        return Path("a.stk").read_bytes().replace(eight, four)

    Path("a.stk").write_bytes(write(len(write(0))) + struct.pack("<III3s", 1, 4, 3, b"um"))
    assert ome_pixels("a.stk").physical_size_x == 0.25


@needs_data
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("time_series.czi", {"time_increment": pytest.approx(60, 0.002)}),
        ("two_stains.czi", {"names": ["DAPI", "GFP"]}),
        ("markers.qptiff", {"names": ["DAPI", "CD8", "PanCK"]}),
        ("line_scan.czi", {"size_y": 1000, "size_x": 256}),
        ("imagexpress.tif", {"physical_size_x": 1.3668, "na": 0.75}),
        ("fei_sem.tif", {"physical_size_y": 3.3724}),
        (
            "three_stains.lsm",
            {
                "physical_size_x": pytest.approx(0.415, 0.001),
                "na": 1.3,
                "colors": ["blue", "lime", "red"],
            },
        ),
    ],
)
def test_real_files_keep_their_calibration(name, expected):
    path = DATA / "instruments" / name
    pixels = ome_pixels(path)
    lenses = ome_types.from_tiff("out.ome.tif").instruments
    found = dict(pixels) | {"na": lenses and lenses[0].objectives[0].lens_na}
    found["names"] = [channel.name for channel in pixels.channels]
    found["colors"] = [channel.color.as_named(fallback=True) for channel in pixels.channels]
    assert {key: found[key] for key in expected} == expected
    assert not missing(open_source(path))
