"""Slides as OpenSlide sees them, their compression, and their labels."""

import numpy as np
import openslide
import pytest
import rasterio
import tifffile
import zarr
from scipy import ndimage
from skimage import data

from crfdask import InputError
from crfdask.formats import open_source
from crfdask.formats.encoding import Encoding
from crfdask.formats.export.single_file import check_export, check_several, export
from crfdask.formats.labels import read_labels
from tests.formats.helpers import copy_to_store, loaded, picture, srgb_profile, write_geotiff
from tests.jobs.support import QUICK_FLAGS, files_of, invoke, summary_of
from tests.shared_data import DATA, needs_data

LABEL, MACRO, PROFILE = picture((40, 30, 3), seed=1), picture((30, 90, 3), seed=2), srgb_profile()
TISSUE = np.pad(data.immunohistochemistry(), [(0, 21), (0, 89), (0, 0)], "symmetric")


def write_svs(path, pixels=TISSUE, quality=75):
    """Write a slide as a scanner does, with a patient's name in its description."""
    head = "Aperio Image Library v12\r\n"
    plain = {"metadata": None, "photometric": "rgb"}
    with tifffile.TiffWriter(path) as file:
        file.write(
            pixels,
            tile=(240, 240),
            compression="jpeg",
            compressionargs={"level": quality},
            description=f"{head}|AppMag = 40|Filename = Jane Doe|MPP = 0.25",
            iccprofile=PROFILE,
            **plain,
        )
        file.write(pixels[::16, ::16], description=head, **plain)
        file.write(LABEL, subfiletype=1, description=f"{head}label 30x40", **plain)
        file.write(MACRO, subfiletype=9, description=f"{head}macro 90x30", **plain)
    return path


@pytest.fixture
def slide(tmp_path):
    return write_svs(tmp_path / "in.svs", TISSUE[:300, :280])


def rgb(image):
    return np.asarray(image.convert("RGB"))


def psnr(first, second):
    return 10 * np.log10(255**2 / np.mean((first.astype(float) - second) ** 2))


def copied(source, out, **encoding):
    """Export a file's own pixels, and return the warnings."""
    store = copy_to_store(source, f"{out}.zarr")
    store.finish({"input": {"fingerprint": open_source(source).fingerprint()}})
    return export(store.url, out, encoding=Encoding(**encoding))


@pytest.mark.parametrize("compression", [None, "zstd", "jpeg"])
def test_openslide_finds_the_levels_the_pixel_size_and_the_profile(tmp_path, compression):
    source, out = write_svs(tmp_path / "in.svs"), tmp_path / "out.tif"
    copied(source, out, compression=compression)
    with openslide.OpenSlide(out) as found:
        assert found.level_dimensions == ((601, 533), (301, 267), (151, 134))
        assert [float(found.properties[f"openslide.mpp-{a}"]) for a in "xy"] == [0.25, 0.25]
        assert found.color_profile.tobytes() == PROFILE
        assert not found.associated_images
        full, half = (rgb(found.read_region((0, 0), n, (600 >> n, 532 >> n))) for n in (0, 1))
    expected = loaded(source)[:532, :600]
    assert psnr(full, expected) > 35 if compression == "jpeg" else (full == expected).all()
    assert psnr(half, expected.reshape(266, 2, 300, 2, 3).mean((1, 3))) > 30
    with tifffile.TiffFile(out) as file:
        codes = {page.compression.name for page in file.pages}
    assert codes == {(compression or "adobe_deflate").upper()}
    again = open_source(out)
    assert (again.pages, len(again.reader.overviews())) == ((), 2)
    assert again.metadata.tags["magnification"] == "40"


def test_a_pyramid_stays_one_and_a_scan_gets_none(tmp_path):
    grey = data.camera()
    tifffile.imwrite(tmp_path / "scan.tif", grey, resolution=(4000, 4000))
    with tifffile.TiffWriter(tmp_path / "pyramid.tif") as file:
        file.write(grey, tile=(64, 64), metadata=None)
        file.write(grey[::2, ::2], tile=(64, 64), metadata=None, subfiletype=1)
    for name, levels in (("scan", 1), ("pyramid", 2)):
        copied(tmp_path / f"{name}.tif", out := tmp_path / f"{name}-out.tif")
        assert openslide.OpenSlide(out).level_count == levels


def test_what_a_plain_tiff_cannot_show_of_a_slide_is_warned_of(tmp_path, slide):
    oblong = {"X": [0.25, "micrometer"], "Y": [0.5, "micrometer"]}
    source, keep = open_source(slide).described(spacing=oblong), Encoding(keep_label=True)
    assert "not square" in " ".join(check_export(source, "out.tif", encoding=keep))
    with tifffile.TiffWriter(tmp_path / "stains.ome.tif") as file:
        file.write(picture((2, 64, 64)), subifds=1, metadata={"axes": "CYX"})
        file.write(picture((2, 32, 32)), subfiletype=1)
    (warning,) = check_export(open_source(tmp_path / "stains.ome.tif"), "out.tif")
    assert "has no levels" in warning


def test_jpeg_does_not_darken_the_edge(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", np.full((37, 45, 3), 240, np.uint8))
    copied(tmp_path / "in.tif", tmp_path / "out.tif", compression="jpeg", quality=50)
    assert np.ptp(tifffile.imread(tmp_path / "out.tif")) == 0


def test_the_quality_falls_until_a_slide_fits_unless_it_is_given(tmp_path):
    source = write_svs(tmp_path / "in.svs", np.tile(TISSUE, (3, 3, 1)), quality=60)
    (warning,) = copied(source, tmp_path / "fit.tif", compression="jpeg")
    assert copied(source, tmp_path / "given.tif", compression="jpeg", quality=95) == []
    fit, given = (
        (tmp_path / name).stat().st_size / source.stat().st_size
        for name in ("fit.tif", "given.tif")
    )
    assert 1.2 < fit <= 1.5 < given
    assert f"{fit:.2f} times" in warning


@needs_data
@pytest.mark.parametrize("name", ["CMU-1-Small-Region.svs", "hamamatsu_tritc.ndpi"])
def test_a_real_slide_as_jpeg_is_near_the_size_of_its_source(tmp_path, name):
    source, out = DATA / "formats/slide" / name, tmp_path / "out.tif"
    copied(source, out, compression="jpeg")
    assert out.stat().st_size <= 1.5 * source.stat().st_size
    before, after = openslide.OpenSlide(source), openslide.OpenSlide(out)
    sizes = [float(one.properties["openslide.mpp-x"]) for one in (before, after)]
    assert after.level_count > 3
    assert sizes[0] == pytest.approx(sizes[1])


@pytest.mark.parametrize("out", ["out.tif", "out.ome.tif", "out.zarr"])
def test_the_label_stays_behind_and_the_run_says_so(tmp_path, slide, out):
    result = invoke("denoise", slide, tmp_path / out, *QUICK_FLAGS)
    assert result.stderr.count("label and macro pictures stay behind") == 1
    assert not read_labels(open_source(tmp_path / out))
    slide.unlink()
    written = files_of(tmp_path)
    assert not any(b"Jane Doe" in content or "png" in name for name, content in written.items())


@pytest.mark.parametrize("out", ["out.tif", "out.ome.tif", "out.zarr"])
def test_the_label_is_kept_on_request(tmp_path, slide, out):
    summary = summary_of("denoise", slide, tmp_path / out, *QUICK_FLAGS, "--keep-label")
    assert not any("label" in warning for warning in summary["warnings"])
    kept = read_labels(open_source(tmp_path / out))
    np.testing.assert_equal(dict(kept), {"label": LABEL, "macro": MACRO})
    assert open_source(tmp_path / out).shape == (3, 300, 280)


def test_openslide_finds_a_kept_label_and_an_export_needs_the_request_too(tmp_path, slide):
    store = tmp_path / "out.zarr"
    summary_of("denoise", slide, store, *QUICK_FLAGS, "--keep-label")
    summary_of("denoise", slide, tmp_path / "direct.tif", *QUICK_FLAGS, "--keep-label")
    summary_of("export", store, tmp_path / "kept.tif", "--keep-label")
    assert (tmp_path / "kept.tif").read_bytes() == (tmp_path / "direct.tif").read_bytes()
    with openslide.OpenSlide(tmp_path / "kept.tif") as found:
        np.testing.assert_equal(rgb(found.associated_images["label"]), LABEL)
        np.testing.assert_equal(rgb(found.associated_images["macro"]), MACRO)
        stated = [found.properties[f"openslide.{key}"] for key in ("mpp-x", "objective-power")]
        assert (found.level_count, stated) == (2, ["0.25", "40"])
        assert found.color_profile.tobytes() == PROFILE
    (warning,) = summary_of("export", store, tmp_path / "bare.tif")["warnings"]
    assert "stay behind" in warning
    assert not openslide.OpenSlide(tmp_path / "bare.tif").associated_images
    summary_of("denoise", slide, store, *QUICK_FLAGS, "--overwrite")
    assert not list(store.rglob("*.png"))


def test_a_pipeline_sets_the_encoding_and_the_command_line_replaces_it(tmp_path, slide):
    pipeline = tmp_path / "slide.toml"
    pipeline.write_text(
        'input = "in.svs"\noutput = "out.tif"\ncompression = "JPEG"\nquality = 70\n'
        'keep_label = true\n[[steps]]\noperation = "denoise"\nsigma = 5\npreset = "fast"\n'
    )
    summary_of("run", pipeline)
    assert tifffile.TiffFile(tmp_path / "out.tif").pages.first.compression.name == "JPEG"
    assert summary_of("run", pipeline)["jobs"][0]["status"] == "already finished"
    refused = invoke("run", pipeline, "--compression", "zstd")
    assert "compression was jpeg, is zstd" in refused.stderr
    summary_of("run", pipeline, "--compression", "zstd", "--overwrite")
    assert tifffile.TiffFile(tmp_path / "out.tif").pages.first.compression.name == "ZSTD"
    assert "label" in openslide.OpenSlide(tmp_path / "out.tif").associated_images


def test_an_unfinished_run_keeps_its_tiles_when_the_encoding_changes(tmp_path, slide, monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError(28, "No space left on device")

    out = tmp_path / "out.tif"
    with monkeypatch.context() as patch:
        patch.setattr("crfdask.formats.export.tiff.plain.write", full_disk)
        assert invoke("denoise", slide, out, *QUICK_FLAGS).exit_code
    summary = summary_of("denoise", slide, out, *QUICK_FLAGS, "--compression", "jpeg")
    assert (summary["tiles_computed"], summary["tiles_resumed"]) == (0, 1)
    assert tifffile.TiffFile(out).pages.first.compression.name == "JPEG"


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("compression", ["deflate", "zstd"])
def test_a_store_takes_either_lossless_compression(tmp_path, zarr_format, compression):
    np.save(tmp_path / "in.npy", pixels := picture((70, 90), "uint16"))
    options = {"zarr_format": zarr_format, "compression": compression}
    copy_to_store(tmp_path / "in.npy", tmp_path / "out.zarr", **options)
    array = zarr.open_group(tmp_path / "out.zarr")["0"]
    assert ("zstd" in repr(array.compressors).lower()) == (compression == "zstd")
    np.testing.assert_array_equal(array, pixels)
    np.testing.assert_array_equal(loaded(tmp_path / "out.zarr"), pixels)


@pytest.mark.parametrize("compression", ["zstd", "jpeg"])
def test_a_geotiff_takes_the_compression(tmp_path, compression):
    pixels = np.moveaxis(ndimage.gaussian_filter(TISSUE, (1, 1, 0)), -1, 0)
    source = write_geotiff(tmp_path / "in.tif", pixels, photometric="RGB")
    copied(source, tmp_path / "out.tif", compression=compression)
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.compression.name, file.overviews(1)) == (compression, [2])
        assert np.abs(file.read() - pixels.astype(int)).mean() <= 2 * (compression == "jpeg")


def test_the_pages_of_a_document_take_the_compression(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        for page in (TISSUE[:60, :70], picture((40, 50)) > 128):
            file.write(page, metadata=None, photometric=page.ndim - 1)
    for compression, second in (("zstd", "ZSTD"), ("jpeg", "ADOBE_DEFLATE")):
        out = tmp_path / f"{compression}.tif"
        summary_of("denoise", tmp_path / "in.tif", out, *QUICK_FLAGS, "--compression", compression)
        pages = tifffile.TiffFile(out).pages
        assert [page.compression.name for page in pages] == [compression.upper(), second]
        with rasterio.open(f"GTIFF_DIR:2:{out}") as file:
            assert file.read(1).sum() == (picture((40, 50)) > 128).sum()


@pytest.mark.parametrize(
    ("pixels", "out", "flags", "words"),
    [
        (picture((40, 40), "uint16"), "o.tif", "--compression jpeg", "cannot hold uint16"),
        (picture((40, 40, 2)), "o.tif", "--compression jpeg", "2 bands that are not RGB"),
        (picture((40, 40)), "o.zarr", "--compression jpeg", "Write .tif or .ome.tif"),
        (picture((40, 40)), "o.png", "--compression zstd", "PNG cannot hold zstd"),
        (picture((40, 40)), "o.tif", "--quality 80", "set compression to jpeg"),
        (picture((40, 40)), "o.tif", "--compression jpeg --quality 101", "from 1 to 100"),
        (None, "o.png", "--keep-label", "PNG cannot hold the slide's label"),
    ],
)
def test_an_impossible_encoding_is_refused_before_any_work(
    tmp_path, slide, pixels, out, flags, words
):
    if pixels is not None:
        np.save(slide := tmp_path / "in.npy", pixels)
    before = set(tmp_path.iterdir())
    result = invoke("denoise", slide, tmp_path / out, *flags.split())
    assert (result.exit_code, words in result.stderr) == (2, True), result.stderr
    assert set(tmp_path.iterdir()) == before


def test_jpeg_would_blur_nodata_and_is_refused(tmp_path):
    source = write_geotiff(tmp_path / "in.tif", picture((1, 40, 40)), nodata=0)
    with pytest.raises(InputError, match="nodata"):
        copied(source, tmp_path / "out.tif", compression="jpeg")


@pytest.mark.parametrize("name", ["a.tif", "a.ome.copy.tif", "a.ome.fits"])
def test_the_format_and_not_its_name_decides_on_a_label_beside_several_images(name):
    for able in ("a.OME.tiff", "a.zarr"):
        check_several(able, 2, keep_label=True)
    with pytest.raises(InputError, match="label beside 2 images"):
        check_several(name, 2, keep_label=True)
