"""Pictures, stores and real processes for the tests of jobs and of the command line."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import tifffile
import zarr
from click.testing import CliRunner
from skimage import data

from crfdask.cli import cli
from crfdask.jobs.spec.job import Job, make_step

PATIENCE_SECONDS = int(os.environ.get("CRFDASK_TEST_PATIENCE", 300))
GATE_FOLDER = Path(__file__).parent / "gate"
# A short halo keeps small tiles cheap, and makes the result depend on where their edges are.
QUICK = {"sigma": 10, "preset": "fast", "halo": 8}
QUICK_FLAGS = ["--sigma", "10", "--preset", "fast", "--halo", "8"]


def clean_picture(height=200, width=260):
    return np.pad(data.camera(), (0, 1024), "symmetric")[40 : 40 + height, 120 : 120 + width]


def noisy_picture(height=200, width=260, seed=0):
    noise = np.random.default_rng(seed).normal(0, 10, (height, width))
    return (clean_picture(height, width) + noise).round().clip(1, 255).astype(np.uint8)


def write_tiff(path, pixels=None, **options):
    pixels = noisy_picture() if pixels is None else pixels
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, pixels, **{"tile": (64, 64), "compression": "zlib", **options})
    return path


def corrupt_tile(path, number):
    with tifffile.TiffFile(path) as file:
        offset, size = file.pages[0].dataoffsets[number], file.pages[0].databytecounts[number]
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"\xff" * size)


def quick_job(source, output, *, tile=64, step=None, **options):
    steps = (make_step("denoise", **{**QUICK, **(step or {})}),)
    return Job(input=source, output=output, steps=steps, tile=tile, **options)


def pixels_of(store, name="0"):
    return zarr.open_group(str(store), mode="r")[name][...]


def files_of(folder):
    """Return every file's content by its relative name."""
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != "lock")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def marks(store):
    return len(list(Path(store).glob(".crfdask/marks/0/*/*")))


def invoke(*arguments):
    """Run the command line in this process."""
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


def summary_of(*arguments):
    result = invoke(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def wait_until(condition, process=None):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        assert process is None or process.poll() is None, process.log()
        assert time.monotonic() < deadline, process and process.log()
        time.sleep(0.02)
    return value


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Process(subprocess.Popen):
    """A Python process whose output goes to files. A `prefix` is a command that runs it."""

    def __init__(self, arguments, name, environment, prefix=(), **options):
        self._out, self._err = name.with_suffix(".out"), name.with_suffix(".err")
        with self._out.open("w") as out, self._err.open("w") as err:
            command = [*prefix, sys.executable, *map(str, arguments)]
            super().__init__(
                command, stdout=out, stderr=err, env=environment, start_new_session=True, **options
            )

    def log(self):
        return self._err.read_text()

    def wait_for(self, text):
        wait_until(lambda: text in self.log(), self)

    def children(self):
        with contextlib.suppress(psutil.NoSuchProcess):
            return [c for c in psutil.Process(self.pid).children(recursive=True) if not is_gone(c)]
        return []

    def finish(self, status=0):
        assert self.wait(PATIENCE_SECONDS) == status, self.log()
        assert "Traceback" not in self.log(), self.log()
        return self

    def summary(self):
        return json.loads(self._out.read_text())


class Processes(contextlib.AbstractContextManager):
    """Starts processes behind a gate, with a temporary folder of their own, and ends them all."""

    def __init__(self, folder):
        self.folder, self.temporary, self._started = folder, folder / "tmp", []
        self.temporary.mkdir()
        self._gate = folder / "gate"

    def let_through(self, tiles=None):
        """Let the first tiles pass, or all of them."""
        draft = self._gate.with_suffix(".new")
        draft.write_text(str(sys.maxsize if tiles is None else tiles))
        draft.replace(self._gate)

    def python(self, *arguments, environment=None, **options):
        ours = {"PYTHONPATH": GATE_FOLDER, "TILE_GATE": self._gate, "TMPDIR": self.temporary}
        variables = {k: str(v) for k, v in {**os.environ, **ours, **(environment or {})}.items()}
        name = self.folder / f"process-{len(self._started)}"
        self._started.append(Process(arguments, name, variables, cwd=self.folder, **options))
        return self._started[-1]

    def crfdask(self, *arguments, **options):
        return self.python("-m", "crfdask", *arguments, **options)

    def scheduler(self, file, *arguments, **options):
        loopback = ["--host", "127.0.0.1", "--port", "0", "--dashboard-address", "127.0.0.1:0"]
        command = ["-m", "dask", "scheduler", *loopback, "--no-dashboard", "--scheduler-file", file]
        process = self.python(*command, *arguments, **options)
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"), process)
        return process

    def worker(self, file, *arguments, wait=True, **options):
        loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command = ["-m", "dask", "worker", *loopback, "--no-nanny", "--nthreads", "1"]
        process = self.python(*command, "--scheduler-file", file, *arguments, **options)
        if wait:
            process.wait_for("Registered to")
        return process

    def __exit__(self, *exception):
        for process in self._started:
            if process.poll() is None:
                for child in process.children():
                    with contextlib.suppress(psutil.NoSuchProcess):
                        child.kill()
                process.kill()
            process.wait()
