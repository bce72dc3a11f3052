"""Pipeline files: how they are read, and the ones that we ship."""

import codecs
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import crfdask
from crfdask import InputError
from crfdask.jobs.spec.files import read_noise
from crfdask.jobs.spec.pipeline import load_pipeline
from tests.jobs.support import clean_picture, noisy_picture, pixels_of, write_tiff

SHIPPED = Path(__file__).parents[3] / "pipelines"
PLAIN = """\
input = "é.tif"
output = "out/{stem}.zarr"

[[steps]]
operation = "inpaint"
missing = 0

[[steps]]
operation = "denoise"
preset = "fast"

[cluster]
workers = 2
"""
DENOISE = [{"operation": "denoise", "sigma": 10, "preset": "fast"}]


def load(folder, text=PLAIN, **options):
    (folder / "p.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_pipeline(folder / "p.toml", **options)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
        PLAIN.encode("utf-16-le"),
        PLAIN.replace("\n", "\r").encode(),
        PLAIN.replace('"out/{stem}.zarr"', r"'out\{stem}.zarr'").encode(),
    ],
    ids=["bom", "utf-16 crlf", "big-endian", "no mark", "cr", "backslash"],
)
def test_files_from_windows(tmp_path, content):
    pipeline = load(tmp_path, content)
    assert pipeline == load(tmp_path)
    assert pipeline.jobs[0].output == str(tmp_path / "out" / "é.zarr")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("preset =", "presett =", r'line 10, step 2: unknown key "presett". Did you mean "preset"'),
        ("output =", "outptu =", r'line 2: unknown key "outptu". Did you mean "output"'),
        ("[cluster]", "[clustre]", r'line 12: unknown key "clustre". Did you mean "cluster"'),
        ("workers = 2", 'workers = "2"', r'line 13, \[cluster\]: workers must be a whole.*"2"'),
        ("workers = 2", "workers = true", "workers must be a whole number, not true"),
        ("workers = 2", "workers = 0", r"line 13, \[cluster\]: workers must be .* at least 1"),
        ("workers = 2", 'type = "slrum"', r'line 13.*Did you mean "slurm"'),
        ("workers = 2", "cores = 2", r"line 13.*It belongs in a \[cluster\] with a type"),
        ("workers = 2", 'memory = "lots"', "line 13.*size with a unit"),
        ('"fast"', '"fsat"', r'line 10, step 2: preset must be.*Did you mean "fast"'),
        ('"denoise"', '"denoize"', r'line 9, step 2.*Did you mean "denoise"'),
        ('preset = "fast"', "sigma = -1", "line 10, step 2: sigma must be a finite"),
        ('preset = "fast"', "tile = 64", "line 10.*belongs at the top"),
        ('preset = "fast"', "missing = 0", 'line 10.*operation = "inpaint"'),
        ('operation = "denoise"\n', "", "line 8, step 2: give operation"),
        ("{stem}", "{stem.__class__}", "line 2: .*may hold only"),
        ('"é.tif"', '"*.nothing"', "line 1: no file matches"),
        ('"é.tif"', '["a/x.tif", "b/x.png"]', "would both be written"),
        ('"é.tif"', r'"scans\new.tif"', "line 1.*single quotes"),
        ('"é.tif"', r'"C:\scans\a.tif"', "line 1.*single quotes"),
        ('"fast"', "“fast”", r"line 10.*U\+201C"),
        ('input = "é.tif"', "version = 2", "newer crfdask"),
        ('input = "é.tif"', "", '"input" is missing'),
    ],
)
def test_mistakes_are_placed(tmp_path, old, new, message):
    with pytest.raises(crfdask.InputError, match=rf"p\.toml.*{message}"):
        load(tmp_path, PLAIN.replace(old, new))


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    with pytest.raises(crfdask.InputError, match=r"line 1.*UTF-8"):
        load(tmp_path, PLAIN.encode("cp1252"))


def test_paths_follow_the_file_and_overrides_the_working_folder(tmp_path, monkeypatch):
    (home := tmp_path / "a [1]").mkdir()
    for name in ("x.ome.tif", "y[2].tif", "x_clean.tif", "x_clean.filled.tif"):
        (home / name).touch()
    monkeypatch.chdir(tmp_path)
    text = PLAIN.replace("é", "*").replace("out/{stem}.zarr", "{stem}_clean.tif")
    jobs = load(home, text.replace("missing = 0", 'mask = "m/{stem}.png"')).jobs
    assert [job.output for job in jobs] == [f"{home}/x_clean.tif", f"{home}/y[2]_clean.tif"]
    assert jobs[0].mask == f"{home}/m/x.png"
    (job,) = load(home, inputs=["a [1]/y[2].tif"], output="{parent}-{name}").jobs
    assert (job.input, job.output) == (f"{home}/y[2].tif", f"{tmp_path}/a [1]-y[2].tif")


def test_one_bad_input_does_not_stop_the_rest(tmp_path, client):
    for seed, name in enumerate("acd"):
        write_tiff(tmp_path / f"{name}.tif", noisy_picture(64, 80, seed))
    (tmp_path / "b.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:300])
    pipeline = {"input": tmp_path / "*.tif", "output": tmp_path / "{stem}.zarr", "steps": DENOISE}
    with pytest.raises(crfdask.RunError, match=r"1 of 4 inputs failed: b\.tif") as caught:
        crfdask.run(pipeline, client=client)
    statuses = [job["status"] for job in caught.value.summary["jobs"]]
    assert statuses == ["finished", "failed", "finished", "finished"]
    expected = crfdask.denoise(noisy_picture(64, 80, 2), 10, preset="fast")
    np.testing.assert_array_equal(pixels_of(tmp_path / "d.zarr"), expected)
    write_tiff(tmp_path / "b.tif")
    summary = crfdask.run(pipeline, client=client)
    assert (summary["tiles_computed"], summary["tiles_skipped"]) == (1, 3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_saved_noise_model(tmp_path, encoding):
    model = crfdask.estimate_noise(noisy_picture())
    (tmp_path / "n.json").write_text(json.dumps(model.to_dict()), encoding)
    (job,) = load(tmp_path, PLAIN.replace('preset = "fast"', 'noise = "n.json"')).jobs
    assert job.steps[1].sigma == model


@pytest.mark.parametrize("text", ["", "[]", '{"sigma": 3}', '{"format_version": 1, "model": 3}'])
def test_what_is_not_a_noise_model(tmp_path, text):
    (tmp_path / "n.json").write_text(text)
    with pytest.raises(crfdask.InputError, match=r"n\.json"):
        read_noise(tmp_path / "n.json")


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*.toml")), ids=lambda path: path.stem)
def test_shipped_pipelines_restore(path, tmp_path, client):
    name = {
        "scan": "scan.tif",
        "landsat-gaps": "scene/LE07_B4.TIF",
        "slide": "slide.svs",
        "folder": "images/well 1.tif",
        "slurm": "mosaic.tif",
    }[path.stem]
    pixels = noisy_picture()
    if path.stem == "landsat-gaps":
        pixels[20::32, 10:-10] = pixels[21::32, 10:-10] = 0
    write_tiff(tmp_path / name, pixels)
    (job,) = crfdask.run(shutil.copy(path, tmp_path), client=client)["jobs"]
    out = Path(job["output"])
    assert out.parent == tmp_path / "restored"
    result = pixels_of(out) if out.is_dir() else tifffile.imread(out)
    assert np.std(result.astype(float) - clean_picture()) < 7


def test_names_may_have_any_letter_case():
    def steps(**step):
        return load_pipeline({"input": "a.tif", "output": "a.zarr", "steps": [step]}).jobs[0].steps

    typed = steps(operation="Denoise", preset="FAST", prior="GSM", sigma="Auto", halo="Exact")
    assert typed == steps(operation="denoise", preset="fast", prior="gsm", halo="exact")


def test_a_syntax_error_in_a_noise_file_names_its_line(tmp_path):
    (tmp_path / "noise.json").write_text('{\n"format_version": 1\n"band_sigmas": [3]}')
    with pytest.raises(InputError, match="line 3"):
        read_noise(tmp_path / "noise.json")
