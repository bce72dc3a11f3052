"""The share of one core's measured multiply-add peak that each kernel reaches.

python -m benchmarks.kernels --images FOLDER
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np

from benchmarks.protocol import add_noise, mosaic, table
from crfdask.kernels.simd import LANES, Arena, fma, load, store
from crfdask.solver.crf.canvas import Canvas
from crfdask.solver.crf.observation import Target
from crfdask.solver.crf.stage import Stage
from crfdask.solver.crf.sweep import StageWork
from crfdask.solver.image.region import Region
from crfdask.solver.operations import Denoise, Inpaint
from crfdask.solver.operations.denoise.schedules import denoising_schedule
from crfdask.solver.operations.inpaint import inpainting_schedule


@numba.njit
def _spin(cells, turns):
    """Keep twelve independent chains of multiply-adds going, all in registers."""
    x, y = load(cells, 0, 12), load(cells, 0, 13)
    a, b, c, d = load(cells, 0, 0), load(cells, 0, 1), load(cells, 0, 2), load(cells, 0, 3)
    e, f, g, h = load(cells, 0, 4), load(cells, 0, 5), load(cells, 0, 6), load(cells, 0, 7)
    i, j, k, m = load(cells, 0, 8), load(cells, 0, 9), load(cells, 0, 10), load(cells, 0, 11)
    for _ in range(turns):
        a, b, c, d = fma(x, y, a), fma(x, y, b), fma(x, y, c), fma(x, y, d)
        e, f, g, h = fma(x, y, e), fma(x, y, f), fma(x, y, g), fma(x, y, h)
        i, j, k, m = fma(x, y, i), fma(x, y, j), fma(x, y, k), fma(x, y, m)
    store(cells, 0, 0, a + b + c + d + e + f + g + h + i + j + k + m)


def _seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(4):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def _multiply_adds(work: StageWork, stage: Stage) -> float:
    """Count the multiply-adds of the matrix algebra for one group, without any padding."""
    settings = work.settings
    n, k, u, gsm = stage.patch**2, stage.group, settings.keep, bool(settings.gamma_shape)
    if stage.gap_variance:
        shared = n * n * k / 2 + n**3 / 3 + u * n * n / 2
        return shared + u * (n**3 / 6 + 2 * n * n)
    if settings.pixel_space:
        return n * n * k / 2 + n**3 / 2 + u * n * n * (1 + gsm)
    mixing = k**3 / 6 if settings.target_is_estimate else u * k * (n + k)
    return k * k * n / 2 + k**3 / 3 + mixing + u * k * (n + gsm * k)


def _row(label: str, stage: Stage, prior: str, first: bool, image: np.ndarray, peak: float) -> list:
    stage = replace(stage, flat_below=0, clear_above=None)  # The count is of factorisations.
    canvas = Canvas(image.shape, Region.whole(image.shape), [stage])
    estimate = canvas.pad(image)
    variances = np.ones_like(estimate) if stage.gap_variance else None
    target = Target(estimate if first else estimate.copy(), 1.0, pixel_variance=variances)
    work = StageWork(
        stage, prior, estimate, target, canvas, np.zeros((2, *canvas.shape), np.float32)
    )
    strips = [strip for part in canvas.references(stage, 0, (0, 0), None) for strip in part]
    groups, count = [work.match(strip) for strip in strips], sum(len(s.corners) for s in strips)
    cells = [label, f"{stage.patch}×{stage.patch}, {stage.group}"]
    for operations, seconds in (
        (
            (stage.window * stage.patch // stage.match_step) ** 2,
            _seconds(lambda: [work.match(s) for s in strips]),
        ),
        (
            _multiply_adds(work, stage),
            _seconds(lambda: [work.fit_and_update(g) for g in groups]),
        ),
    ):
        cells += [f"{operations / 1000:.0f}", f"{100 * operations * count / seconds / peak:.0f} %"]
    return cells


def measure(folder: Path) -> str:
    """Return a table with a row for each stage."""
    arena, turns = Arena(), 30_000_000
    cells = arena.matrix(1, 14)
    peak = 12 * LANES * turns / _seconds(lambda: _spin(cells, turns))
    image, rows = add_noise(mosaic(folder), 25)[None, :512] / 25, []
    for preset in ("fast", "balanced", "best", "paper"):
        schedule = denoising_schedule(Denoise(preset=preset))
        for index, stage in enumerate(schedule.stages[: 2 if preset == "paper" else None]):
            rows.append(
                _row(f"`{preset}` {index + 1}", stage, schedule.prior, not index, image, peak)
            )
    last = inpainting_schedule(Inpaint(), 1, 0).stages[-1]
    rows.append(_row("inpainting, last", last, "gaussian", False, image, peak))
    header = ["Stage", "Patch, group", "Matching, thousands", "Share", "Update, thousands", "Share"]
    title = f"{LANES} lanes; the measured peak is {peak / 1e9:.0f} billion multiply-adds a second."
    return f"{title}\n\n{table(header, rows)}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--images", type=Path, required=True, help="the folder of test files")
    print(measure(parser.parse_args().images), end="")
