"""The optics that each format states, and that outputs keep."""

import numpy as np
import pytest
import tifffile
import zarr

import crfdask
from tests.formats.read.microscope_files import write_lif
from tests.jobs.support import invoke, pixels_of, summary_of
from tests.shared_data import DATA, needs_data

PIXELS = np.random.default_rng(0).poisson(200, (3, 2, 32, 32)).astype("uint16")
OME = """<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="0.3"/>
<Objective ID="Objective:1" Model="60x &amp; oil" LensNA="1.4" Immersion="Oil"/></Instrument>
<Image ID="Image:0"><ObjectiveSettings ID="Objective:1"/>
<Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" SizeX="32" SizeY="32" SizeC="2" SizeZ="3"
SizeT="1" PhysicalSizeX="0.1" PhysicalSizeY="0.1" PhysicalSizeZ="0.3">
<Channel ID="Channel:0:0" SamplesPerPixel="1" IlluminationType="Transmitted"/>
<Channel ID="Channel:0:1" SamplesPerPixel="1" EmissionWavelength="0.52" EmissionWavelengthUnit="um"
ExcitationWavelength="488" PinholeSize="30"/><TiffData/></Pixels></Image></OME>"""
LENS = {"objective": "60x & oil", "na": 1.4, "index": 1.518}
STATED = [LENS, LENS | {"wavelength": 520, "excitation": 488, "pinhole_diameter": 30}]
LEICA = """<ATLConfocalSettingDefinition NumericalAperture="1.3" RefractionIndex="1.46"
PinholeAiry="1" EmissionWavelengthForPinholeAiryCalculation="612">
<Spectro><MultiBand Channel="2" LeftWorld="500" RightWorld="520"/></Spectro>
<LaserLineSetting LaserLine="488" IntensityDev="4"/>
<LaserLineSetting LaserLine="496" IntensityDev="0"/>
<DetectorList>
<Detector Channel="2" IsActive="1"/><Detector Channel="100" IsActive="1"/></DetectorList>
</ATLConfocalSettingDefinition>"""


def optics(path):
    return crfdask.open_image(path).metadata.optics


@pytest.fixture
def stack(tmp_path):
    path = tmp_path / "in.ome.tif"
    tifffile.imwrite(path, PIXELS, description=OME, metadata=None, photometric="minisblack")
    return path


@pytest.mark.parametrize("name", ["a.ome.tif", "a.zarr", "a.tif"])
def test_optics_survive_a_denoise_and_serve_a_deblur(stack, tmp_path, name):
    clean, sharp = tmp_path / name, tmp_path / "sharp.zarr"
    summary_of("denoise", stack, clean, "--preset", "fast", "--sigma", 14)
    assert optics(stack) == optics(clean) == STATED
    command = "deblur", clean, sharp, "--psf", "widefield:index=1.5", "--preset", "fast"
    said = "\n".join(summary_of(*command)["measured"])
    assert "band 2 is widefield:na=1.4,index=1.5,wavelength=520,pixel=0.1,step=0.3" in said
    assert "band 1: passed over" in said
    before, after = (np.asarray(crfdask.open_image(path).data) for path in (clean, sharp))
    place = crfdask.open_image(sharp).channel_axis
    np.testing.assert_array_equal(
        after.take(0, place), before.take(0, crfdask.open_image(clean).channel_axis)
    )


def test_a_run_resumes_with_its_stored_psfs(stack, tmp_path):
    store = tmp_path / "out.zarr"
    command = "deblur", stack, store, "--psf", "confocal:pinhole=1", "--preset", "fast"
    summary_of(*command)
    whole = pixels_of(store)
    next(path for path in (store / "0" / "1").rglob("*") if path.is_file()).unlink()
    assert invoke("status", store, "--verify").exit_code == 1
    assert summary_of(*command, "--report", tmp_path / "r.html")["tiles_computed"] == 1
    np.testing.assert_array_equal(pixels_of(store), whole)
    assert "pinhole=1" in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "Airy units" in invoke(*command[:4], "confocal").stderr


def test_another_reader_finds_them_in_our_ome_xml(stack, tmp_path):
    ome_types = pytest.importorskip("ome_types")
    summary_of("denoise", stack, tmp_path / "a.ome.tif", "--preset", "fast", "--sigma", 14)
    (image,) = (ome := ome_types.from_tiff(tmp_path / "a.ome.tif", validate=True)).images
    (lens,), channel = ome.instruments[0].objectives, image.pixels.channels[1]
    assert (lens.model, lens.lens_na, lens.id) == ("60x & oil", 1.4, image.objective_settings.id)
    assert image.objective_settings.refractive_index == 1.518
    assert (channel.emission_wavelength, channel.excitation_wavelength) == (520, 488)


def test_bioformats2raw_keeps_them_beside_its_images(tmp_path):
    root = zarr.open_group(tmp_path / "in.zarr", mode="w", zarr_format=2)
    root.attrs["bioformats2raw.layout"] = 3
    image = root.create_group("0")
    image.create_array("0", data=PIXELS.swapaxes(0, 1))
    image.attrs["multiscales"] = [{"axes": list("czyx"), "datasets": [{"path": "0"}]}]
    assert optics(tmp_path / "in.zarr") == []
    (tmp_path / "in.zarr/OME").mkdir()
    (tmp_path / "in.zarr/OME/METADATA.ome.xml").write_text(OME)
    assert optics(tmp_path / "in.zarr") == STATED


def test_a_lif_gives_them_by_detector_and_its_pinhole_survives(tmp_path):
    path = write_lif(tmp_path / "a.lif", [("cells", "ZCYX", PIXELS)], LEICA)
    lens = {"na": 1.3, "index": 1.46}
    assert optics(path) == [lens | {"wavelength": 510, "excitation": 488, "pinhole": 1.2}, lens]
    summary_of("denoise", path, tmp_path / "a.ome.tif", "--preset", "fast", "--sigma", 14)
    assert optics(tmp_path / "a.ome.tif") == optics(path)


def test_a_scan_in_depth_is_not_taken_for_a_plane(tmp_path):
    path = write_lif(tmp_path / "a.lif", [("line", "CZX", PIXELS[0])], LEICA)
    assert (
        "in depth"
        in invoke("deblur", path, tmp_path / "a.tif", "--psf", "confocal:pixel=.1").stderr
    )


@needs_data
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("widefield_stack.nd2", {"na": 0.75, "index": 1, "wavelength": 512}),
        ("four_channels.nd2", {"objective": "Plan Apo λ 20x", "wavelength": None}),
        ("time_series.czi", {"na": 1.2, "index": 1.33, "wavelength": 568, "excitation": 553}),
        ("cell_sheet.czi", {"na": 1.4, "index": 1.518, "pinhole": 8.69907}),
        ("xz_scan.lif", {"na": 1.3, "index": 1.46, "wavelength": 578, "excitation": 543}),
    ],
)
def test_real_instruments(name, expected):
    first = optics(DATA / "instruments" / name)[0]
    assert {key: first.get(key) for key in expected} == expected
