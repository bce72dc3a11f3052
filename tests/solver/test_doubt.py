"""What may be the picture is left alone, and the user is told."""

import dataclasses
import json

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

import crfdask
from benchmarks import damage, detail
from benchmarks.noise_bed import correlated, picture
from crfdask.solver.evidence import FOUND, Evidence, sign
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.preparation import prepare
from crfdask.solver.steps.repair import Finder, Repair
from crfdask.solver.steps.request import Finding
from tests.jobs.support import invoke, summary_of
from tests.shared_data import DATA, needs_data

GRASS, LAWN = damage.detailed(data.grass(), 5)


def gain(image, truth, **options):
    axis = -1 if image.ndim == 3 else None
    return damage.gain(crfdask.restore(image, channel_axis=axis, **options), image, truth)


@pytest.mark.parametrize(
    ("name", "least"), [("grass", -1), ("gravel", -1), ("immunohistochemistry", 2), ("brick", 2)]
)
def test_detail_that_fills_the_frame_stays(name, least):
    assert gain(*damage.detailed(getattr(data, name)(), 7)) > least


@pytest.mark.parametrize("case", damage.LOOKALIKES)
def test_stars_cells_photons_and_lines_are_signal(case):
    image, truth = damage.lookalike(case, 7)
    result = crfdask.restore(image)
    assert damage.gain(result, image, truth) > -1
    assert result.sum() == pytest.approx(image.sum(), rel=0.01)
    assert crfdask.diagnose(image).found == ("noise",)


@pytest.mark.parametrize("name", ["cell", "camera", None])
def test_correlated_noise_earns_its_place_where_something_is_flat(name):
    clean = picture(name, 256) if name else np.full((1, 256, 256), 100.0)
    image = correlated(12, 0.8, 0.8)(clean, np.random.default_rng(3))[0]
    found = crfdask.diagnose(image)
    assert "correlated" in str(found)
    assert not found.doubts


def test_a_doubt_has_a_reason_figures_and_a_way_round(caplog):
    found = crfdask.diagnose(GRASS)
    (doubt,) = json.loads(json.dumps(found.to_dict()))["doubts"]
    assert (doubt["kind"], doubt["outcome"]) == ("noise", "gentle")
    assert doubt["confidence"] < 0.5
    assert doubt["measured"]["sigma_supported"] < doubt["measured"]["sigma_measured"] / 4
    assert doubt["reason"] in found.doubts[0]
    assert found.doubts[0] in str(found)
    assert crfdask.Diagnosis.from_dict(found.to_dict()) == found
    crfdask.restore(GRASS)
    assert caplog.messages == list(found.doubts)


def test_the_users_word_is_obeyed(caplog):
    def removed(**options):
        return np.std(GRASS - crfdask.restore(GRASS, **options))

    assert removed() < 0.5
    caplog.clear()
    assert removed(sigma=24) > 10
    assert removed(sigma=crfdask.NoiseModel([24])) > 10
    assert removed(insist="noise") > 10
    assert not caplog.messages
    assert removed(strength=3) > 4 * removed()


@pytest.mark.usefixtures("in_a_folder")
def test_every_command_says_what_is_in_doubt(tmp_path):
    tifffile.imwrite("grass.tif", GRASS.astype("f4"))
    (line,) = crfdask.diagnose(GRASS.astype("f4")).doubts
    assert line in invoke("restore", "grass.tif", "a.zarr").stderr
    assert "--insist noise" in " ".join(invoke("inspect", "grass.tif").stdout.split())
    assert (
        line
        in crfdask.Preview({"input": "grass.tif", "steps": [{"operation": "restore"}]}).findings
    )
    assert invoke("preview", "grass.tif", "page.html").exit_code == 0
    assert "--insist noise" in (tmp_path / "page.html").read_text(encoding="utf-8")
    for options in (["a.zarr"], ["b.zarr", "--dry-run"]):
        (doubt,) = summary_of("restore", "grass.tif", *options)["doubts"]
        assert doubt["overrule"] == "restore --insist noise"
    assert not summary_of("restore", "grass.tif", "c.zarr", "--insist", "noise")["doubts"]


def test_what_recurs_in_the_next_plane_is_not_noise():
    random = np.random.default_rng(0)
    grain = random.normal(0, 10, (160, 160))  # Alone, it is white noise beyond doubt.
    truth = np.array([100 + grain] * 4)
    stack = truth + random.normal(0, 3, truth.shape)
    assert not crfdask.diagnose(stack[0]).doubts
    assert "another plane" in crfdask.diagnose(stack).doubts[0]
    assert damage.gain(crfdask.restore(stack), stack, truth) > -1


def test_copies_of_one_plane_are_still_denoised():
    plane = np.random.default_rng(0).normal(100, 10, (128, 128))
    assert crfdask.restore(np.array([plane] * 3)).std() < 3


@dataclasses.dataclass(frozen=True)
class Changing(Repair):
    change: object

    def restore(self, tile, nodata, region, threads):
        return Tile(self.change(tile.pixels), solved=True)

    def describe(self):
        return []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: x - 10, "% of the light"),
        (lambda x: ndimage.gaussian_filter(x, (0, 2, 2)), "looks like the picture"),
        (lambda x: x - np.random.default_rng(0).normal(size=x.shape[1:]), "another band"),
        (lambda x: x - np.random.default_rng(0).normal(size=x.shape), None),
    ],
)
def test_the_guard_covers_a_new_finder(change, words):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Eager(Finder):
        operation = "eager"

        def find(self, kind, sample, whole):
            shift = lambda x: change(x) + 0.2 * np.random.default_rng(1).normal(size=x.shape)  # noqa: E731
            return Finding(Changing(2, shift), (Evidence("eager", FOUND, 1.0, "it is sure"),))

    tile = Tile(np.array([data.camera()[:256, :256], data.camera()[:256, 256:]], float))
    arguments = ImageKind(2, "float64"), [tile], WholeImage(tile.pixels.shape, None)
    recipe = prepare([Eager()], *arguments)
    assert bool(recipe.steps) == (words is None)
    assert words is None or words in recipe.doubts[0].line()
    assert prepare([Eager(insists=True)], *arguments).steps


@settings(derandomize=True)
@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=4))
def test_evidence_is_as_strong_as_its_weakest_sign(values):
    signs = [sign(f"sign {n}", value, 1, 2, f"objection {n}") for n, value in enumerate(values)]
    evidence = Evidence.of("spots", signs, "all hold")
    assert 0 <= evidence.confidence <= 1
    assert (evidence.outcome == FOUND) == (min(values) >= 1) == (evidence.reason == "all hold")


@needs_data
def test_the_twelve_detailed_pictures_gain():
    gains = [gain(image, truth) for _, image, truth in detail.cases(DATA)]
    assert min(gains) > -1
    assert np.mean(gains) > 1.5


@needs_data
def test_real_photons_cells_stars_and_lines_stay():
    for name in ("sparse_photons.czi", "three_stains.lsm"):
        assert detail.light_moved(DATA / "instruments" / name) < 0.03
    assert detail.removed_alike(DATA / "instruments/cell_sheet.czi") < 0.01
    assert detail.stars_halved(DATA / "damaged/stars_k.tif", DATA / "damaged/stars_h.tif") < 0.1
    assert "stripes: none found" in str(
        crfdask.diagnose(tifffile.imread(DATA / "damaged/tracks.tif"))
    )


@needs_data
def test_a_movie_with_unnamed_planes_is_told_of_time(tmp_path):
    said = invoke("restore", DATA / "damaged/calcium.tif", tmp_path / "a.zarr", "--preset", "fast")
    assert "--along T" in said.stderr


@needs_data
def test_no_band_of_a_real_scene_loses_the_detail_that_the_others_show():
    scene = crfdask.open_image(DATA / "formats/geo/landsat7_6band.tif").data.compute()
    axis = scene.shape.index(6)
    removed = np.moveaxis(scene - crfdask.restore(scene, channel_axis=axis).astype(float), axis, 0)
    assert removed.std(axis=(1, 2)).max() < 1


@needs_data
@pytest.mark.parametrize("name", ["int16_nodata.tif", "sentinel2_b04.jp2"])
def test_the_clouds_of_a_reduced_scene_are_no_uneven_noise(name):
    scene = np.squeeze(crfdask.open_image(DATA / "formats/geo" / name).data.compute())
    scene = np.ma.array(scene, mask=scene.astype(int) == -9999)
    plain, insisted = (
        np.std(scene - crfdask.restore(scene, fix="noise", insist=word).astype(float))
        for word in (None, "noise")
    )
    assert plain < insisted / 3


@pytest.mark.parametrize("looks", [1, 2, 4])
@pytest.mark.parametrize("contrast", [0, 0.5])
def test_correlated_speckle_is_known_even_where_it_drowns_the_scene(looks, contrast):
    scene = 100 + contrast * (data.camera()[::2, ::2] - 128.0)
    noise = crfdask.estimate_noise(damage.speckled(scene, looks, 3, 0.7))
    assert noise.speckle == "intensity"
    assert noise.looks == pytest.approx(looks, rel=0.15)
