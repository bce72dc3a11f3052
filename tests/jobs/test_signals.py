"""Real runs on a local cluster, stopped by real signals."""

import os
import random
import resource
import signal
import time

import psutil
import pytest

from crfdask.jobs.output.status import job_status
from crfdask.jobs.parts import restore_file
from tests.jobs.support import (
    QUICK_FLAGS,
    files_of,
    invoke,
    is_gone,
    marks,
    noisy_picture,
    quick_job,
    wait_until,
    write_tiff,
)


def command(source, out, workers=1):
    return ["denoise", source, out, *QUICK_FLAGS, "--tile", 64, "--workers", workers, "--json"]


def test_twenty_random_kills_change_nothing(tmp_path, out, processes, client):
    source = write_tiff(tmp_path / "in.tif", noisy_picture(768, 768))
    restore_file(quick_job(source, tmp_path / "clean.zarr"), client=client)
    rng = random.Random(4)
    victims = ["client"] * 3 + ["everyone"] * 2 + ["worker"] * 15
    rng.shuffle(victims)
    run, seen = None, []
    for number, victim in enumerate(victims):
        run = run or processes.crfdask(*command(source, out, workers=rng.choice([1, 2])))
        # Seven more tiles may pass, and the kill falls somewhere among them.
        processes.let_through(7 * (number + 1))
        target = 7 * number + rng.randint(1, 4)
        wait_until(lambda: marks(out) >= target and _is_writing(run, out), run)  # noqa: B023
        time.sleep(rng.uniform(0, 0.03))
        workers = wait_until(run.children, run)
        seen += workers
        if victim != "client":
            for worker in workers if victim == "everyone" else [rng.choice(workers)]:
                worker.kill()
        if victim != "worker":
            run.kill()
            run.wait()
            wait_until(lambda seen=seen: all(map(is_gone, seen)))
            run = None
    written = marks(out)
    processes.let_through()
    run = run or processes.crfdask(*command(source, out))
    summary = run.finish().summary()
    assert written < 144 == summary["tiles_computed"] + summary["tiles_skipped"]
    assert summary["tiles_resumed"] > 0
    assert files_of(out) == files_of(tmp_path / "clean.zarr")
    assert all(map(is_gone, seen))


def _is_writing(run, out):
    return job_status(out).get("pid") == run.pid


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_stops_a_run_cleanly(source, out, processes, client, undisturbed, number, status):
    processes.let_through(8)
    run = processes.crfdask(*command(source, out))
    wait_until(lambda: marks(out) == 8, run)
    workers = run.children()
    assert job_status(out)["state"] == "running"
    second = invoke(*command(source, out), "--overwrite")
    assert second.exit_code == 2 and f"Another run (process {run.pid}" in second.stderr
    for process in (psutil.Process(run.pid), *workers):
        listening = [c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"]
        assert set(listening) == {"127.0.0.1"}

    os.killpg(run.pid, number)
    assert "Run the same command again" in run.finish(status).log()
    assert "Dashboard: http://127.0.0.1:" in run.log()
    assert all(map(is_gone, workers))
    assert not list(processes.temporary.iterdir())
    assert job_status(out)["state"] == "stopped"
    assert restore_file(quick_job(source, out), client=client)["tiles_computed"] == 12
    assert files_of(out) == undisturbed


def test_a_disk_that_really_refuses_a_write(tmp_path, out, processes, client):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    source = write_tiff(tmp_path / "in.tif", noisy_picture(400, 400))
    job = quick_job(source, tmp_path / "clean.zarr", tile=None)
    restore_file(job, client=client)
    run = processes.crfdask("denoise", source, out, *QUICK_FLAGS, preexec_fn=limit)
    assert "No room to write" in run.finish(1).log()
    restore_file(quick_job(source, out, tile=None), client=client)
    assert files_of(out) == files_of(job.output)


def test_a_script_needs_no_main_guard(source, out, processes, undisturbed):
    script = processes.folder / "script.py"
    step = {"operation": "denoise", "sigma": 10, "preset": "fast", "halo": 8}
    pipeline = {"input": str(source), "output": str(out), "tile": 64, "steps": [step]}
    pipeline["cluster"] = {"workers": 1}
    script.write_text(f"import crfdask, json\nprint(json.dumps(crfdask.run({pipeline})))")
    run = processes.python(script).finish()
    assert run.summary()["tiles_computed"] == 20
    assert run.log() == ""
    assert files_of(out) == undisturbed
    assert not list(processes.temporary.iterdir())
