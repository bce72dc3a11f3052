"""The commands, as a user types them."""

import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
import tifffile

import crfdask
from tests.jobs.support import (
    QUICK_FLAGS,
    corrupt_tile,
    files_of,
    invoke,
    noisy_picture,
    pixels_of,
    summary_of,
    write_tiff,
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_tiff(tmp_path / "in.tif")
    return tmp_path


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "crfdask", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(name in result.stdout for name in ("denoise", "inpaint", "deblur", "run", "status"))
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "click" in imported and not imported & {"numpy", "dask", "numba", "zarr", "rich"}


def test_denoise_status_export():
    result = invoke("denoise", "in.tif", "out.zarr", "--preset", "fast", "--json")
    summary = json.loads(result.stdout)
    assert (summary["tiles_total"], summary["tiles_computed"], summary["tiles_skipped"]) == (
        1,
        1,
        0,
    )
    assert summary["seconds"] > 0
    assert "sigma" in result.stderr and "tiles: 1/1" in result.stderr
    assert "\x1b" not in result.stderr
    assert "finished, 1 of 1 tiles" in invoke("status", "out.zarr", "--verify").stdout
    assert invoke("export", "out.zarr", "out.tif").exit_code == 0
    np.testing.assert_array_equal(tifffile.imread("out.tif"), pixels_of("out.zarr"))
    assert invoke("export", "out.zarr", "out.tif").exit_code == 2


def test_each_option_reaches_the_solver(folder):
    pixels = np.stack([noisy_picture(64, 80, seed) for seed in range(3)])
    np.save("in.npy", pixels)
    flags = "--axes cyx --sigma 8,10,12 --strength 0.7 --preset fast --prior gsm --halo exact"
    summary_of("denoise", "in.npy", "out.zarr", *flags.split(), "--independent-channels")
    options = {"strength": 0.7, "preset": "fast", "prior": "gsm", "independent_channels": True}
    expected = crfdask.denoise(pixels, [8, 10, 12], channel_axis=0, **options)
    np.testing.assert_array_equal(pixels_of("out.zarr"), expected)


def test_inpaint_prints_the_share_and_the_counts(folder):
    pixels = noisy_picture(64, 80)
    pixels[30:32, 20:60] = 0
    write_tiff(folder / "in.tif", pixels)
    result = invoke("inpaint", "in.tif", "out.zarr", "--missing", 0, "--preset", "fast")
    assert "%" in result.stderr.partition("inpaint:")[2].splitlines()[0]
    assert "Filled 80 pixels, and left 0" in result.stderr
    assert pixels_of("out.zarr").all()


def test_a_report(folder):
    (folder / "mine.html").write_text("mine")
    flags = ["denoise", "in.tif", "out.zarr", *QUICK_FLAGS, "--report"]
    assert invoke(*flags, "mine.html").exit_code == 2
    assert not (folder / "out.zarr").exists()
    assert invoke(*flags, "report.html").exit_code == 0
    assert "in.tif" in (folder / "report.html").read_text()


def test_dry_runs_write_nothing(folder):
    (folder / "p.toml").write_text(
        'input = "*.tif"\noutput = "{stem}.zarr"\n[[steps]]\noperation = "denoise"\nsigma = 5'
    )
    before = sorted(folder.rglob("*"))
    for command in (["deblur", "in.tif", "out.zarr", "--psf", "disk:2"], ["run", "p.toml"]):
        result = invoke(*command, "--dry-run", "--tile", 100, "--json")
        assert json.loads(result.stdout)["tiles_total"] == 6
        for heading in ("Tiles:", "Halo:", "Memory:", "Output:", "Time:"):
            assert heading in result.stderr
    assert sorted(folder.rglob("*")) == before


def test_damage_gives_status_1(folder):
    summary_of("denoise", "in.tif", "out.zarr", *QUICK_FLAGS)
    (folder / "out.zarr/0/0/0").write_bytes(b"junk")
    result = invoke("status", "out.zarr", "--verify")
    assert result.exit_code == 1 and "Chunk 0/0/0 is damaged" in result.stdout
    assert "Repair it first" in invoke("export", "out.zarr", "out.tif").stderr

    corrupt_tile(folder / "in.tif", 7)
    result = invoke("denoise", "in.tif", "new.zarr", *QUICK_FLAGS, "--json")
    assert result.exit_code == 1 and "rows 0–199" in result.stderr
    assert json.loads(result.stdout)["tiles_failed"] == 1


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("denoise absent.tif o.zarr", "absent.tif"),
        ("denoise cut.tif o.zarr", "cut.tif"),
        ("denoise in.tif in.tif --overwrite", "is the input"),
        ("denoise in.tif cut.tif", "--overwrite"),
        ("denoise in.tif o.jpg", ".zarr"),
        ("denoise in.tif in.tif/o.zarr", "within"),
        ("denoise in.tif cut.tif/o.zarr", "is a file"),
        ("denoise in.tif o.zarr --sigma -1", "sigma"),
        ("denoise in.tif o.zarr --sigma nan", "sigma"),
        ("denoise in.tif o.zarr --sigma x", "--sigma"),
        ("denoise in.tif o.zarr --sigma 1,2", "band"),
        ("denoise in.tif o.zarr --sigma 1 --noise n.json", "not both"),
        ("denoise in.tif o.zarr --noise in.tif", "in.tif"),
        ("denoise in.tif o.zarr --tile 0", "tile"),
        ("denoise in.tif o.zarr --halo -3", "halo"),
        ("denoise in.tif o.zarr --workers 0", "workers"),
        ("denoise in.tif o.zarr --memory 4", "unit"),
        ("denoise in.tif new/o.zarr --memory 50MB --sigma 1", "memory"),
        ("denoise in.tif o.zarr --zarr-format 4", "--zarr-format"),
        ("denoise in.tif o.zarr --series 3", "series"),
        ("denoise in.tif o.zarr --scheduler absent.json", "scheduler file"),
        ("inpaint in.tif o.zarr --missing zero", "missing"),
        ("inpaint in.tif o.tif --mask absent.png", "absent.png"),
        ("deblur in.tif o.zarr --psf gauss:2", "gaussian:1.6"),
        ("deblur in.tif o.zarr --psf gaussian:50", "larger than the image"),
        ("run absent.toml", "absent.toml"),
        ("status in.tif", "not the output"),
        ("status absent.zarr", "not the output"),
        ("export in.tif o.tif", "not a store"),
    ],
)
def test_bad_input_gives_one_message_and_writes_nothing(folder, command, message):
    (folder / "cut.tif").write_bytes((folder / "in.tif").read_bytes()[:9000])
    before = sorted(folder.rglob("*")), files_of(folder)
    result = invoke(*command.split())
    assert result.exit_code == 2, result.stderr
    assert result.stderr.count("Error:") == 1 and message in result.stderr.partition("Error:")[2]
    assert result.stdout == ""
    assert (sorted(folder.rglob("*")), files_of(folder)) == before


def test_a_terminal_gets_a_bar():
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "crfdask", "denoise", "in.tif", "o.zarr", *QUICK_FLAGS]
    environment = {**os.environ, "TERM": "xterm", "PYTHONUTF8": "1"}
    with subprocess.Popen(command, stderr=theirs, env=environment) as run:
        os.close(theirs)
        shown = b""
        try:
            while piece := os.read(ours, 4096):
                shown += piece
        except OSError:  # How Linux says that the other side has closed.
            pass
    os.close(ours)
    assert run.returncode == 0
    assert "━" in shown.decode() and "Wrote" in shown.decode()
