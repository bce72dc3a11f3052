"""Metadata travels from any input to any output, or the run says beforehand that it will not."""

import struct
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from PIL import Image, ImageOps, IptcImagePlugin, PngImagePlugin
from rio_cogeo.cogeo import cog_validate

from crfdask.formats import open_source
from tests.formats.helpers import TRANSFORM, exported, srgb_profile
from tests.ordinary import bands, denoise, noisy

pytestmark = [
    pytest.mark.usefixtures("in_a_folder"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><a tiff:Orientation="1">b\xc3\xb6x 7</a></x:xmpmeta>'
IPTC = b"\x1c\x02\x05\x00\x07Harbour"
ISO, EXPOSURE, LATITUDE = 0x8827, 0x829A, 2


def exif(orientation=1):
    block = Image.Exif()
    block[271], block[274] = "Maker", orientation
    block.get_ifd(0x8769).update({ISO: 3200, EXPOSURE: 0.125})
    block.get_ifd(0x8825)[LATITUDE] = (52.0, 13.0, 7.5)
    return block


def write_input(name):
    picture = Image.fromarray(bands(3))
    if name == "in.tif":
        tags = exif()
        tags[700], tags[33723] = XMP, IPTC
        picture.save(name, exif=tags.tobytes())
    elif name == "in.png":
        text = PngImagePlugin.PngInfo()
        text.add_itxt("XML:com.adobe.xmp", XMP.decode(), zip=True)
        text.add_text("Raw profile type iptc", f"\niptc\n      12\n{IPTC.hex()}\n", zip=True)
        picture.save(name, exif=exif(), pnginfo=text)
    else:
        resource = b"Photoshop 3.0\x008BIM\x04\x04\0\0" + struct.pack(">I", len(IPTC)) + IPTC
        segment = b"\xff\xed" + struct.pack(">H", len(resource) + 2) + resource
        picture.save(name, exif=exif(), xmp=XMP, extra=segment)


def assert_embedded(path, has_iptc=True):
    with Image.open(path) as file:
        camera, place = (file.getexif().get_ifd(code) for code in (0x8769, 0x8825))
        assert (camera[ISO], camera[EXPOSURE], place[LATITUDE]) == (3200, 0.125, (52, 13, 7.5))
        assert file.info["xmp"] == XMP
        if has_iptc and file.format == "TIFF":
            assert IptcImagePlugin.getiptcinfo(file)[2, 5] == b"Harbour"
        elif has_iptc:
            assert IPTC.hex() in file.info["Raw profile type iptc"]


@pytest.mark.parametrize("out", ["out.tif", "out.ome.tif", "out.png"])
@pytest.mark.parametrize("name", ["in.jpg", "in.tif", "in.png", "in.webp"])
def test_exif_xmp_and_iptc_travel_through_a_store(name, out):
    write_input(name)
    assert exported(name, out) == []
    assert_embedded(out, name != "in.webp")


def test_they_reach_a_cog_and_a_bigtiff(monkeypatch):
    write_input("in.jpg")
    monkeypatch.setattr("crfdask.formats.export.tiff.file._BIGTIFF_BYTES", 0)
    denoise("in.jpg", "big.tif")
    with tifffile.TiffFile("big.tif") as file:
        assert file.is_bigtiff and file.pages[0].tags["ExifTag"].value["ISOSpeedRatings"] == 3200
    Path("big.tfw").write_text("10\n0\n0\n-10\n500005\n4199995\n")
    Path("big.prj").write_text(rasterio.CRS.from_epsg(32633).to_wkt(version="WKT1_ESRI"))
    denoise("big.tif", "cog.tif")
    assert_embedded("cog.tif")
    assert cog_validate("cog.tif", quiet=True)[0]
    with rasterio.open("cog.tif") as file:
        assert (file.crs.to_epsg(), file.transform.c) == (32633, 500_000)


def test_a_webp_keeps_its_profile_and_is_turned_only_once():
    turned, profile = XMP.replace(b'"1"', b'"6"'), srgb_profile()
    Image.fromarray(bands(3)).save(
        "in.webp", lossless=True, exif=exif(6), xmp=turned, icc_profile=profile
    )
    exported("in.webp", "out.png")
    with Image.open("in.webp") as given, Image.open("out.png") as found:
        assert found.info["icc_profile"] == profile
        assert ImageOps.exif_transpose(found).tobytes() == ImageOps.exif_transpose(given).tobytes()


def test_a_bmp_keeps_its_resolution():
    Image.fromarray(bands(3)).save("in.bmp", dpi=(600, 300))
    exported("in.bmp", "out.tif")
    with Image.open("out.tif") as file:
        assert file.info["dpi"] == (600, 300)


def test_what_cannot_travel_is_named_before_the_run():
    tifffile.imwrite("in.tif", noisy(), extratags=[(54321, "s", 0, "calibration")])
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"prIv", b"ours")
    Image.fromarray(noisy()).save("in.png", pnginfo=chunks)
    Image.fromarray(noisy()).save("in.jpg", extra=b"\xff\xe5\x00\x08Scope\0")
    frames = [Image.fromarray(noisy(index)) for index in range(3)]
    frames[0].save("in.gif", save_all=True, append_images=frames[1:])
    zarr.create_array("in.zarr", data=noisy(), attributes={"objective": "40x"})
    words = {"tif": "54321", "png": "prIv", "jpg": "Scope", "gif": "3 frames", "zarr": "objective"}
    for suffix, word in words.items():
        assert word in denoise(f"in.{suffix}", "out.tif", "--dry-run")


ITEMS = {
    "nodata": 7,
    "band_names": ["DAPI"],
    "band_colors": ["FF0000"],
    "band_roles": ["blue"],
    "units": ["m"],
    "band_tags": [{"wavelength": "488"}],
    "spacing": {"Z": [2.0, "micrometer"]},
    "origin": {"X": 5.0},
    "dpi": [300.0, 300.0],
    "png_color": {"gAMA": "000186a0"},
    "tags": {"größe": "A4"},
    "bits": 12,
    "xmp": XMP,
    "iptc": IPTC,
    "rpcs": {},
    "transform": list(TRANSFORM)[:6],
}


@pytest.mark.parametrize("out", ["out.tif", "out.ome.tif", "out.png", "geo.tif"])
def test_each_item_is_kept_or_warned_of(out):
    np.save("in.npy", noisy().astype("u2"))
    place = {"transform": ITEMS["transform"]} if out == "geo.tif" else {}
    for name, value in ITEMS.items():
        warned = exported(open_source("in.npy").described(**{name: value} | place), f"{name}-{out}")
        found = getattr(open_source(f"{name}-{out}").metadata, name)
        assert warned or (found.items() >= value.items() if name == "tags" else found == value), (
            name
        )
