"""AVIF and JPEG XL, against Pillow's decoders and the pixels that were encoded."""

import io
import os
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from crfdask import InputError
from crfdask.formats import DamagedInput, open_source
from tests.formats.helpers import assert_windows, bands_first, picture, read_all, srgb_profile
from tests.formats.read.science import INSTRUMENTS
from tests.ordinary import bands, denoise, is_restored, noisy
from tests.shared_data import needs_data

pytestmark = pytest.mark.usefixtures("in_a_folder")


def save(name, data):
    Path(name).write_bytes(data)
    return name


def turned(orientation):
    exif = Image.Exif()
    exif[274], exif[271] = orientation, "Maker"
    return exif


def as_pillow_shows(file):
    with Image.open(file) as image:
        return bands_first(np.asarray(ImageOps.exif_transpose(image)))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_pictures_are_upright(orientation):
    image, exif, jpeg = Image.fromarray(bands(3)), turned(orientation), io.BytesIO()
    image.save("a.avif", exif=exif, icc_profile=(profile := srgb_profile()), speed=10)
    avif = open_source("a.avif")
    np.testing.assert_allclose(read_all(avif), as_pillow_shows("a.avif"), atol=3)
    image.save(jpeg, "JPEG", exif=exif, icc_profile=profile, subsampling=0)
    jxl = open_source(save("a.jxl", imagecodecs.jpegxl_encode_jpeg(jpeg.getvalue())))
    assert np.abs(read_all(jxl) - as_pillow_shows(jpeg).astype(int)).mean() < 1
    for source in (avif, jxl):
        assert source.is_rgb and source.metadata.tags["TIFFTAG_MAKE"] == "Maker"
        assert source.metadata.icc == profile


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("codec", "bits"), [("avif", 8), ("avif", 10), ("jpegxl", 8), ("jpegxl", 12)]
)
def test_depth_and_alpha(codec, bits, samples):
    data = picture((24, 300, samples), "u1" if bits == 8 else "u2") >> (-bits % 8)
    exact = {"level": 100, "speed": 10} if codec == "avif" else {"lossless": True}
    encode = getattr(imagecodecs, f"{codec}_encode")
    source = open_source(save("a", encode(data.squeeze(), bitspersample=bits, **exact)))
    assert_windows(source, bands_first(data[..., : 1 if samples < 3 else 3]))
    assert source.has_alpha == (samples % 2 == 0) and (source.metadata.bits or 8) == bits
    # imagecodecs marks deep JPEG XL as linear light, which no output can say.
    assert bool(source.unread) == (bits == 12)


def test_jpeg_xl_of_floats_and_of_channels():
    for data in (picture((48, 64), "f4"), picture((48, 64), "f2"), picture((5, 48, 64), "u2")):
        encoded = imagecodecs.jpegxl_encode(data, lossless=True, planar=data.ndim == 3)
        assert_windows(open_source(save("a.jxl", encoded)), data.reshape(-1, 48, 64))


def test_a_picture_is_restored():
    denoise(save("a.jxl", imagecodecs.jpegxl_encode(noisy(), lossless=True)), "out.tif")
    assert is_restored(tifffile.imread("out.tif"))


def test_animations_and_cut_files_are_refused():
    first = Image.fromarray(bands(3))
    first.save("a.avif", save_all=True, append_images=[first], speed=10)
    for name in ("a.avif", save("a.jxl", imagecodecs.jpegxl_encode(picture((2, 24, 32, 3))))):
        with pytest.raises(InputError, match=r"an animated .*ffmpeg -i"):
            open_source(name)
    first.save("a.avif", speed=10)
    for name in ("a.avif", save("a.jxl", imagecodecs.jpegxl_encode(noisy(), usecontainer=True))):
        os.truncate(name, 700)
        with pytest.raises(DamagedInput):
            read_all(open_source(name))


def test_a_scrambled_header_raises_nothing_but_input_errors():
    whole = imagecodecs.jpegxl_encode(picture((24, 32, 4)), lossless=True)
    rng, refused = np.random.default_rng(0), 0
    for _ in range(200):
        scrambled = np.frombuffer(whole, np.uint8).copy()
        scrambled[rng.integers(2, 12, 2)] = rng.integers(256, size=2)
        try:
            open_source(save("a.jxl", scrambled)).describe()
        except InputError:
            refused += 1
    assert refused


@needs_data
def test_a_real_avif_is_not_turned_by_its_stale_exif():
    source = open_source(INSTRUMENTS / "rotated.avif")
    window = source.read((), slice(100), slice(None)).pixels
    assert source.shape == (3, 4032, 3024)
    assert np.abs(window - as_pillow_shows(source.path)[:, :100].astype(int)).mean() < 1
