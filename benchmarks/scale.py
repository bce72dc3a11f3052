"""Measure memory, time and overhead of whole runs, and the scheduler's cost for each tile.

    python -m benchmarks.scale --images FOLDER [--parts growth,colour,...]

It needs Linux or macOS, an otherwise idle machine, and about 6 GB of disk at the default sizes.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import math
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import tifffile
import zarr
from PIL import Image

from benchmarks.protocol import table
from benchmarks.stack_scenes import cells

SIGMA = 15
BLOCK = 512
COMMAND = (sys.executable, "-m", "crfdask")
Row = tuple[str, str, str]


@dataclass
class Usage:
    """What a command took, with all of its processes."""

    seconds: float
    cpu_seconds: float
    peak_bytes: int
    summary: dict[str, Any]

    def __str__(self) -> str:
        return (
            f"{self.seconds:.1f} s, {self.peak_bytes / 2**30:.2f} GiB, "
            f"{self.summary['tiles_total']} tiles of {self.summary['tile']} px"
        )


def resident_bytes(process: psutil.Process) -> int:
    """Add up the resident memory of a process tree. Shared libraries count once for each."""
    total = 0
    with contextlib.suppress(psutil.Error):
        for member in (process, *process.children(recursive=True)):
            with contextlib.suppress(psutil.Error):
                total += member.memory_info().rss
    return total


def measure(*arguments: object) -> Usage:
    """Run a command of crfdask, and watch it."""

    def cpu_seconds() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as log:
        cpu, started, peak = cpu_seconds(), time.perf_counter(), 0
        run = psutil.Popen([*COMMAND, *map(str, arguments)], stdout=out, stderr=log)
        while run.poll() is None:
            peak = max(peak, resident_bytes(run))
            time.sleep(0.05)
        seconds = time.perf_counter() - started
        out.seek(0), log.seek(0)
        if run.returncode:
            raise SystemExit(log.read().decode())
        summary = json.load(out) if "--json" in arguments else {}
    return Usage(seconds, cpu_seconds() - cpu, peak, summary)


class Bench:
    """The parts of the benchmark. Each yields rows of a figure, its value and its target."""

    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self.options, self.folder = options, folder
        self._runs: dict[tuple[float, int, int], Usage] = {}

    def _blocks(self, bands: int) -> list[np.ndarray]:
        pictures = []
        for path in sorted(self.options.images.rglob("*.png"))[:64]:
            with Image.open(path) as picture:
                if picture.mode == ("L" if bands == 1 else "RGB") and min(picture.size) >= 256:
                    pixels = np.asarray(picture)[:BLOCK, :BLOCK]
                    extra = [(0, BLOCK - size) for size in pixels.shape[:2]]
                    pictures.append(np.pad(pixels, [*extra, (0, 0)][: pixels.ndim], "symmetric"))
        if not pictures:
            raise SystemExit(f"{self.options.images} has no 8-bit PNG of {bands} band(s).")
        rng = np.random.default_rng(0)
        noisy = (p + rng.normal(0, SIGMA, p.shape) for _ in range(3) for p in pictures)
        return [block.round().clip(0, 255).astype(np.uint8) for block in noisy]

    def image(self, megapixels: float, bands: int = 1) -> Path:
        """Return a tiled TIFF of noisy pictures, side by side."""
        path = self.folder / f"{megapixels}-{bands}.tif"
        if not path.exists():
            side, blocks = math.ceil(math.sqrt(megapixels * 1e6)), self._blocks(bands)
            order = np.random.default_rng(0).integers(len(blocks), size=(-(-side // BLOCK)) ** 2)
            tifffile.imwrite(
                path,
                (blocks[index] for index in order),
                shape=(side, side, bands)[: blocks[0].ndim],
                dtype=np.uint8,
                tile=(BLOCK, BLOCK),
                bigtiff=True,
            )
        return path

    def run(self, megapixels: float, workers: int = 2, bands: int = 1) -> Usage:
        """Denoise an image into Zarr with default options, once."""
        if (key := (megapixels, workers, bands)) not in self._runs:
            out = self.folder / "out.zarr"
            source = self.image(megapixels, bands)
            self._runs[key] = measure("denoise", source, out, "--workers", workers, "--json")
            shutil.rmtree(out)
        return self._runs[key]

    def start(self) -> Iterator[Row]:
        """The time of the help, and of a small file."""
        best = min(measure("--help").seconds for _ in range(3))
        yield "`crfdask --help`, best of 3", f"{best:.2f} s", "0.5 s"
        command = ("denoise", self.image(512**2 / 1e6), self.folder / "small.zarr", "--overwrite")
        best = min(measure(*command).seconds for _ in range(3))
        yield "512×512 file, start to finish, best of 3", f"{best:.2f} s", "4 s"

    def growth(self) -> Iterator[Row]:
        """Memory and time at ten times the pixels."""
        size = self.options.large
        small, large = self.run(size / 10), self.run(size)
        yield f"{size / 10:g} megapixels, grey, 2 workers", str(small), ""
        yield f"{size:g} megapixels, grey, 2 workers", str(large), "2 GiB"
        yield "10 × the pixels: memory", f"{large.peak_bytes / small.peak_bytes:.2f} ×", "1.2 ×"
        yield "10 × the pixels: time", f"{large.seconds / small.seconds:.2f} ×", "11 ×"

    def colour(self) -> Iterator[Row]:
        """Memory for RGB."""
        size = self.options.colour
        yield f"{size:g} megapixels, RGB, 2 workers", str(self.run(size, bands=3)), "2 GiB"

    def stack(self) -> Iterator[Row]:
        """Memory across the planes of a stack, from OME-TIFF to OME-Zarr."""
        source, out = self.folder / "stack.ome.tif", self.folder / "stack.ome.zarr"
        scene, random = np.tile(cells(5, (64, 256, 256)), (1, 2, 2)), np.random.default_rng(0)
        noise = random.normal(0, SIGMA, (BLOCK + 256,) * 2).astype(np.float32)
        for planes in (64, 256):
            tiles = (
                (scene[plane % 64] + noise[y : y + BLOCK, x : x + BLOCK]).clip(0, 255).astype("u1")
                for plane in range(planes)
                for y, x in random.integers(256, size=(16, 2))
            )
            layout = {"shape": (planes, 2048, 2048), "dtype": "u1", "tile": (BLOCK, BLOCK)}
            tifffile.imwrite(source, tiles, **layout, metadata={"axes": "ZYX"})
            options = "--along", "Z", "--preset", "fast", "--workers", 2, "--json"
            usage = measure("denoise", source, out, *options)
            if not any("across" in line for line in usage.summary["measured"]):
                raise SystemExit("The stack was restored plane by plane.")
            shutil.rmtree(out)
            figure = str(usage).partition(", ")[2]
            yield f"{planes}×2048×2048 along Z, `fast`, 2 workers", figure, "3 GiB"

    def workers(self) -> Iterator[Row]:
        """Two workers against one."""
        size = self.options.medium
        one, two = self.run(size, workers=1), self.run(size)
        figure = f"{one.seconds / two.seconds:.2f} × ({one.seconds:.1f} s, {two.seconds:.1f} s)"
        yield f"2 workers against 1, {size:g} megapixels", figure, "at least 1.8 ×"

    def overhead(self) -> Iterator[Row]:
        """The CPU time of whole runs against that of the solver on one piece with no halo."""
        import threadpoolctl

        from crfdask.solver.image.tile import Tile
        from crfdask.solver.recipe import Recipe

        size = self.options.medium
        recipe = Recipe.from_dict(self.run(size).summary["recipe"])
        with tifffile.imread(self.image(size), aszarr=True) as store:
            piece = Tile(np.asarray(zarr.open_array(store, mode="r")[:4096, :4096])[None])
        with threadpoolctl.threadpool_limits(1):
            recipe.restore(piece.crop(slice(256), slice(256)))
            # The first run also pays for fresh memory, which would flatter the ratios.
            times = timeit.Timer(lambda: recipe.restore(piece), timer=time.process_time).repeat(
                3, 1
            )
        bare = min(times) / piece.pixels.size * 1e6
        yield "Bare solver, CPU per megapixel, best of 3", f"{bare:.3f} s", ""
        for (megapixels, workers, bands), usage in sorted(self._runs.items()):
            if workers == 2 and bands == 1:
                ratio = usage.cpu_seconds / megapixels / bare
                yield (
                    f"File to Zarr against it, {megapixels:g} megapixels",
                    f"{ratio:.2f} ×",
                    "1.15 ×",
                )

    def terapixel(self) -> Iterator[Row]:
        """A Zarr of a million pixels squared, which is empty but for its first corner."""
        source, out = self.folder / "terapixel.zarr", self.folder / "terapixel-out.zarr"
        array = zarr.create_array(source, shape=(10**6,) * 2, chunks=(1024, 1024), dtype="uint8")
        array[:4096, :4096] = np.tile(self._blocks(1)[0], (8, 8))
        arguments = ("denoise", str(source), str(out), "--sigma", str(SIGMA), "--workers", "2")
        plan = measure(*arguments, "--dry-run", "--json")
        yield "1,000,000² Zarr: dry run", str(plan), "seconds"
        started = time.perf_counter()
        with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.DEVNULL) as run:
            while run.poll() is None and not any(out.glob("0/*/*")):
                time.sleep(0.05)
            seconds, failed = time.perf_counter() - started, run.poll() is not None
            run.terminate()
        yield (
            "1,000,000² Zarr: first chunk written",
            "failed" if failed else f"{seconds:.1f} s",
            "60 s",
        )

    def scheduler(self) -> Iterator[Row]:
        """The CPU time of client and scheduler, which share a process, for each task."""
        from crfdask.jobs.cluster.dispatch import in_runs
        from crfdask.jobs.cluster.spec import ClusterSpec
        from crfdask.jobs.parts import restore_file
        from crfdask.jobs.progress import Progress
        from crfdask.jobs.spec.job import Job, make_step

        costs = []

        class Timed(Progress):
            @contextlib.contextmanager
            def bar(self, label: str, done: int, total: int) -> Iterator[Callable[[int], None]]:
                started = time.process_time()
                yield lambda count: None
                costs.append((time.process_time() - started) / total)

        # With sigma 0 the solver has nothing to do, so tasks come as fast as they can.
        source = self.image(self.options.tasks * 32**2 / 1e6)
        steps = (make_step("denoise", sigma=0, halo=0),)
        job = Job(input=str(source), output=str(self.folder / "tasks.zarr"), steps=steps, tile=32)
        restore_file(job, ClusterSpec(workers=2), progress=Timed())
        yield "Client and scheduler, CPU per task", f"{costs[0] * 1e3:.2f} ms", ""
        usage = self.run(self.options.medium)
        tile = usage.cpu_seconds / self.options.medium * usage.summary["tile"] ** 2 / 1e6
        yield "Worker, CPU per full default tile, grey", f"{tile:.2f} s", ""
        yield "Workers kept busy, if each task held one tile", f"{tile / costs[0]:,.0f}", ""
        run = len(next(in_runs(range(10**5), 10**5, argparse.Namespace(slots=1000))))
        figure = f"Workers kept busy, with the {run} tiles that a task holds at 1,000 workers"
        yield figure, f"{run * tile / costs[0]:,.0f}", "at least 1,000"


PARTS = ("start", "growth", "colour", "stack", "workers", "overhead", "terapixel", "scheduler")


def main() -> None:
    """Run the chosen parts, and print one table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=Path, required=True, help="grey and RGB PNG pictures")
    parser.add_argument("--parts", default=",".join(PARTS), help="default: %(default)s")
    parser.add_argument("--large", type=float, default=1000, help="megapixels, for growth")
    parser.add_argument("--medium", type=float, default=200, help="megapixels, for the ratios")
    parser.add_argument("--colour", type=float, default=60, help="megapixels of RGB")
    parser.add_argument("--tasks", type=int, default=2500, help="for the scheduler's cost")
    parser.add_argument("--scratch", type=Path, help="where to keep the images meanwhile")
    options = parser.parse_args()
    if unknown := set(options.parts.split(",")) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    print(f"Default options, {os.cpu_count()} cores. Memory is the sum over all processes.\n")
    print(table(("Figure", "Measured", "Target"), ()), end="")
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        bench = Bench(options, Path(folder))
        # Compile the kernels, which no figure includes.
        measure("denoise", bench.image(0.1), Path(folder, "warm.zarr"))
        for part in options.parts.split(","):
            for row in getattr(bench, part)():
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
