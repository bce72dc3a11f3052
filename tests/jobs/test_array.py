"""``--part K/N``: job arrays, whose parts meet only in the storage."""

import contextlib
import os
import random
import signal
import subprocess
from pathlib import Path

import fsspec
import numpy as np
import pytest
import tifffile
from PIL import Image

from crfdask.errors import InputError
from crfdask.jobs.output import lock
from crfdask.jobs.output.status import job_status
from crfdask.tiling import sampling
from tests.jobs import array
from tests.jobs.support import (
    PATIENCE_SECONDS,
    QUICK_FLAGS,
    files_of,
    invoke,
    marks,
    noisy_picture,
    summary_of,
    write_tiff,
)
from tests.s3 import throttled_s3

SCRIPT = Path(__file__).parents[2] / "pipelines/array.sbatch"
SEEDS = os.environ.get("CRFDASK_TEST_SEEDS", "1").split(",")


@pytest.fixture(autouse=True)
def threads(monkeypatch):
    array.with_threads(monkeypatch.setattr)


@pytest.fixture
def source(tmp_path):
    """A picture of 2 × 5 tiles, with a second level."""
    return write_tiff(tmp_path / "in.tif", noisy_picture(70, 260))


def command(source, out, *more):
    return ["denoise", source, out, *QUICK_FLAGS, "--workers", 1, "--tile", 64, *more]


def test_parts_share_one_recipe_and_the_last_completes_the_output(source, tmp_path, monkeypatch):
    def blur(out, *more):
        return summary_of("deblur", source, out, "--psf=gaussian:1", "--preset=fast", *more)

    out, single, surveys, survey = tmp_path / "a.zarr", tmp_path / "b.zarr", [], sampling.survey
    blur(single, "--tile=64", "--halo=8")
    monkeypatch.setattr(sampling, "survey", lambda *given: surveys.append(1) or survey(*given))
    first = blur(out, "--halo=8", "--part=2/4", "--tile=64")
    assert (first["status"], first["tiles_computed"], marks(out)) == ("part done", 3, 3)
    assert "Parts due, of 4: 1,3-4" in invoke("status", out).stdout
    later = [blur(out, "--halo=8", f"--part={number}/4") for number in (0, 2, 1, 3, 3)]
    assert [(one["status"], one["tiles_computed"]) for one in later] == [
        *[("part done", count) for count in (2, 0, 3)],
        ("finished", 2),
        ("already finished", 0),
    ]
    assert len(surveys) == 1
    assert files_of(out) == files_of(single)


def test_a_plain_run_finishes_what_is_missing(source, out, undisturbed):
    summary_of(*command(source, out, "--part=1/3"))
    assert summary_of(*command(source, out))["tiles_computed"] == 6
    assert files_of(out) == undisturbed


def test_overwrite_replaces_only_another_job(source, out):
    summary_of(*command(source, out, "--strength=2"))
    assert "another job" in invoke(*command(source, out, "--part=1/2")).stderr
    runs = [summary_of(*command(source, out, "--overwrite", f"--part={k}/2")) for k in (1, 2, 1)]
    assert [run["status"] for run in runs] == ["part done", "finished", "already finished"]


def test_nobody_completes_the_output_while_a_part_is_at_work(source, out):
    summary_of(*command(source, out, "--part=1/2"))
    other = lock.Lock(str(out), print, part=2)
    other.acquire()
    status = job_status(out)
    assert (status["state"], status["parts_running"], status["parts_due"]) == ("running", [2], [])
    assert summary_of(*command(source, out, "--part=2/2"))["status"] == "part done"
    assert "Another run" in invoke(*command(source, out)).stderr
    other.release()
    assert "Run any part" in invoke("status", out).stdout
    assert summary_of(*command(source, out, "--part=1/2"))["status"] == "finished"


def test_only_the_last_part_writes_the_report(source, out, tmp_path):
    for number in (1, 2):
        assert not (tmp_path / "r.html").exists()
        summary_of(*command(source, out, f"--part={number}/2", "--report", tmp_path / "r.html"))
    assert (tmp_path / "r.html").exists()


def test_the_pages_of_a_file_are_dealt_out(tmp_path):
    source, out = tmp_path / "in.tif", tmp_path / "out.tif"
    for seed in (0, 1):
        tifffile.imwrite(source, noisy_picture(40 + seed, 50, seed), append=True)
    summary_of(*command(source, tmp_path / "single.tif", "--series=all"))
    for number, due in ((3, [1, 2]), (2, [1]), (1, None)):
        summary = summary_of(*command(source, out, "--series=all", f"--part={number}/3"))
        assert summary["status"] == ("part done" if due else "finished")
        assert job_status(out).get("parts_due") == due
    assert out.read_bytes() == (tmp_path / "single.tif").read_bytes()


def test_the_files_of_a_batch_are_dealt_out_and_its_queue_is_not_used(tmp_path):
    for name in "abc":
        write_tiff(tmp_path / f"{name}.tif", noisy_picture(40, 50))
    (pipeline := tmp_path / "job.toml").write_text(
        'input = "*.tif"\noutput = "out/{stem}.png"\n[cluster]\ntype = "slurm"\n'
        '[[steps]]\noperation = "denoise"\nsigma = 10\npreset = "fast"\n'
    )
    for part, names in (("4/4", ""), ("1/2", "ac"), ("0/2", "abc")):
        summary_of("run", pipeline, "--part", part)
        assert sorted(path.stem for path in tmp_path.glob("out/*")) == list(names)
    assert summary_of("run", pipeline, "--part=1/2", "--overwrite")["tiles_computed"] == 0


@pytest.mark.parametrize("given", ["3", "/8", "9/8", "0/0", "-1/8", "1/2 --scheduler=file"])
def test_a_bad_part_is_refused(source, out, given):
    result = invoke(*command(source, out), *f"--part={given}".split())
    assert (result.exit_code, "--part" in result.stderr, out.exists()) == (2, True, False)


def test_the_slurm_script_passes_its_arguments_on_as_text(tmp_path):
    (tmp_path / "crfdask").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (tmp_path / "crfdask").chmod(0o755)
    slurm = {"SLURM_ARRAY_TASK_ID": "3", "SLURM_CPUS_PER_TASK": "2", "PATH": str(tmp_path)}
    lines = subprocess.check_output(["/bin/sh", SCRIPT, "run", "a $b *"], env=slurm, text=True)
    assert lines.splitlines() == ["run", "a $b *", "--part", "3/8", "--workers", "2"]
    assert "#SBATCH --array=1-8\n" in SCRIPT.read_text()


def _run_with_mishaps(source, out, seed, **how):
    """Start parts in waves, with repeats and kills, until the output is finished."""
    chance, due, exits, state = random.Random(seed), [1, 2, 3], [], None
    for wave in range(8):
        numbers = due if wave > 1 and due else [*due, chance.randint(0, 3)]
        # The first to die is early enough to be sure. A last part writes about 20 files.
        fuses = [chance.randint(1, 24) if wave < 2 else None for _ in numbers]
        fuses[0] = fuses[0] if wave else chance.randint(1, 6)
        parts = [
            array.launch(command(source, out, f"--part={number}/3"), fuse=fuse, **how)
            for number, fuse in zip(numbers, fuses, strict=True)
        ]
        for part in parts:
            part.join(PATIENCE_SECONDS)
            exits.append(part.exitcode)
            part.kill()
        assert set(exits) <= {0, -signal.SIGKILL}
        with contextlib.suppress(InputError):  # All died before they wrote anything.
            status = job_status(out)
            due, state = status.get("parts_due", []), status["state"]
        if state == "finished" and not any(exits[-len(parts) :]):
            assert any(exits)
            return
    pytest.fail("The parts did not finish the output.")


@pytest.mark.parametrize("seed", SEEDS)
def test_parts_that_are_throttled_killed_and_repeated_give_the_same_bits(
    source, undisturbed, seed, monkeypatch
):
    array.with_short_pauses(monkeypatch.setattr)
    with throttled_s3(share=0.1, seed=seed) as front:
        _run_with_mishaps(source, f"{front.bucket}/out.zarr", seed)
        assert front.refused
        front.share = 0
        assert dict(fsspec.get_mapper(f"{front.bucket}/out.zarr")) == undisturbed


@pytest.mark.parametrize("seed", SEEDS)
def test_so_do_parts_on_many_nodes_with_a_disk_without_locks(tmp_path, seed):
    source = tmp_path / "in.png"  # Which is decoded once, for all parts.
    Image.fromarray(noisy_picture(70, 260)).save(source)
    summary_of(*command(source, tmp_path / "single.tif"))
    _run_with_mishaps(source, tmp_path / "out.tif", seed, own_node=True)
    np.testing.assert_array_equal(
        *(tifffile.imread(tmp_path / f"{name}.tif") for name in ("out", "single"))
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.png", "out.tif", "single.tif"]
