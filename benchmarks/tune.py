"""Tune the tables in ``crfdask/solver/crf/schedules``, in place.

    python -m benchmarks.tune --images FOLDER denoise-fast-gaussian inpaint-best-wide

A table's geometry (patch, group, keep, stride, window and so on) sets its cost and is left
as it is. The tuner moves every other cell that holds a number, starting from its present value.
"""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import crfdask
from benchmarks import blurs, jpeg, noise_bed
from benchmarks.damage import puncta
from benchmarks.least_squares import maximise_psnr, mean_psnr
from benchmarks.protocol import add_noise, random_missing
from benchmarks.real_noise import CC_TUNED_ON, pairs
from benchmarks.stack_scenes import blurred, cells, tuning_stacks
from benchmarks.tuning_set import colour_crops, tuning_crops
from crfdask.solver.crf import tables
from crfdask.solver.crf.presets import Schedule
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.operations import OPERATIONS, Deblur
from crfdask.solver.operations.deblur.deconvolver import Deconvolver
from crfdask.solver.operations.deblur.psf import checked_psf
from crfdask.solver.preparation import prepare
from crfdask.solver.recipe import Recipe

_GEOMETRY = ("repeat", "patch", "group", "keep", "keep_in_chroma", "stride", "window")
_GEOMETRY += ("depth", "plane_stride", "nearby_planes", "match_step", "flat_below", "clear_above")
# For each column: a small but clear step, and the range. Positive quantities move by factors.
_FACTORS = {
    "variance": (0.15, 0.01, 1e5),
    "last_variance": (0.2, 0.01, 1e5),
    "gap_variance": (0.5, 1, 1e6),
    "noise_factor": (0.15, 0.01, 100),
    "self_weight": (0.4, 0.005, 1),
    "pull": (0.15, 0.01, 100),
    "gamma_shape": (0.5, 0.5, 200),
    "flat_rank": (0.3, 0.5, 1000),
}
_OFFSETS = {
    "blend": (0.07, -1, 1),
    "gain": (0.05, 0.3, 2.5),
    "recentre": (0.15, -0.5, 1.5),
    "weight_power": (0.4, 0, 5),
    "weight_by_patch": (0.2, 0, 1),
    "weight_decay": (0.5, 0, 8),
    "softness": (0.2, 0, 1),
    "taper": (0.4, 0, 4),
    "momentum": (0.06, -0.5, 0.9),
}
_SIGMAS = (25, 30, 35, 50, 50, 20, 50, 25, 5, 15, 75, 30, 10, 40, 45, 60)
_FAINT_SIGMAS = (2, 3, 7, 5)
_OVERSTATED = (1, 1.4, 1)  # Faint noise among much detail is often measured too high.


@dataclass
class Case:
    """A clean crop, its damaged copy, and the options that describe the damage."""

    clean: np.ndarray
    damaged: np.ndarray
    options: dict[str, Any]
    missing: np.ndarray | None = None

    def error(self, rows: Sequence[tables.Row], prior: str) -> np.ndarray:
        """Return what is still wrong after restoring with these rows."""
        options = dict(self.options)
        operation = options.pop("operation")
        request = OPERATIONS[operation](preset=tables.expand(rows), prior=prior, **options)
        planes = self.damaged.reshape(-1, 1, *self.clean.shape[-2:]).astype(np.float32)
        masks = [None] * len(planes) if self.missing is None else self.missing.reshape(planes.shape)
        box = [Tile.from_masks(p, missing=mask) for p, mask in zip(planes, masks, strict=True)]
        recipe = prepare([request], ImageKind(1, "float32", lead="Z"), box)
        if len(box) > 1 and self.missing is not None:
            lending = replace(recipe.steps[0].restorers[0], borrows=True)
            recipe = replace(recipe, steps=(replace(recipe.steps[0], restorers=(lending,)),))
        region = replace(Region.whole(planes.shape), planes=range(len(box)))
        restored = np.array([tile.pixels for tile in recipe.restore_box(box, region)])
        return np.clip(restored.reshape(self.clean.shape), 0, 255) - self.clean


@dataclass
class NoisyCase:
    """A crop with its bands last, with real or simulated noise, and what is assumed of that."""

    clean: np.ndarray
    noisy: np.ndarray
    noise: crfdask.NoiseModel | float

    def error(self, rows: Sequence[tables.Row], prior: str) -> np.ndarray:
        """Return what is still wrong after restoring with these rows."""
        options = {"preset": tables.expand(rows), "prior": prior, "channel_axis": -1, "workers": 1}
        return crfdask.denoise(self.noisy, self.noise, **options) - self.clean


@dataclass
class LightCase:
    """Blurred light, its truth, and the recipe that a run would use."""

    light: np.ndarray
    counts: np.ndarray
    recipe: Recipe

    def error(self, rows: Sequence[tables.Row], prior: str) -> np.ndarray:
        """Return what is still wrong with these rows, on the scale of the input's error."""
        (step,) = self.recipe.steps
        restorer = replace(step.restorers[0], schedule=Schedule(tables.expand(rows), prior))
        box = [Tile(plane) for plane in self.counts.reshape(-1, 1, *self.counts.shape[-2:])]
        region = replace(Region.whole(self.counts.shape), planes=range(len(box)))
        result = np.array([tile.pixels for tile in restorer.restore_box(box, None, region, 1)])
        return (result.reshape(self.light.shape) - self.light) / np.std(self.counts - self.light)


def _light_cases(name: str, folder: Path) -> list[LightCase]:
    found, random = [], np.random.default_rng(0)
    if name.endswith("stack"):
        psf = blurs.widefield_psf((21, 41, 41))
        wrong = blurs.widefield_psf((21, 41, 41), na=1.3, spherical=1)
        for seed, peak, true in ((1, 2000, psf), (2, 100, psf), (3, 2000, wrong)):
            found.append((*blurs.widefield(seed, peak, true, (22, 64, 64))[::-1], psf, None))
        stacks, psf = tuning_stacks(folder), np.array(checked_psf("gaussian:1.7,1.2,1.2"))
        for clean, sigma in ((stacks[0], 2), (stacks[0], 8), (stacks[5], 2)):
            found.append((clean, add_noise(blurred(clean, psf / psf.sum()), sigma), psf, sigma))
    else:
        points = [puncta(peak, 1, 0.9)[1][:128, :128] for peak in (30, 300)]
        scenes = [*tuning_crops(folder, 128)[:2], *(cells(3)[plane] for plane in (3, 12, 21))]
        scenes = [
            x.clip(0) * n / x.max() for x, n in zip(scenes, (15, 35, 20, 150, 2000), strict=True)
        ]
        for index, light in enumerate([*scenes, *points]):
            psf = np.array(checked_psf(("gaussian:1.5", "disk:3", "motion:9,30")[index % 3]))
            counts = random.poisson(ndimage.convolve(light, psf / psf.sum()))
            found.append((light, counts, psf, None))
    cases = []
    for light, counts, psf, sigma in found:
        counts = counts.astype(np.float32)
        sample = [Tile(plane) for plane in counts.reshape(-1, 1, *counts.shape[-2:])]
        recipe = prepare([Deblur(psf=psf, sigma=sigma)], ImageKind(1, "float32", lead="Z"), sample)
        if isinstance(recipe.steps[0].restorers[0], Deconvolver):
            cases.append(LightCase(light, counts, recipe))
    return cases


def _camera_cases(folder: Path) -> list[NoisyCase]:
    found = [(noisy, clean) for name, noisy, clean in pairs(folder, "*/cc_") if name in CC_TUNED_ON]
    for name in ("astronaut", "coffee"):
        clean = noise_bed.picture(name)
        noisy = noise_bed.camera(400)(clean, np.random.default_rng(0))
        found.append((np.moveaxis(noisy, 0, -1), np.moveaxis(clean, 0, -1)))
    cases = []
    for noisy, clean in found:
        noise = crfdask.estimate_noise(noisy.astype(np.uint8), channel_axis=-1)
        crops = np.s_[40:168, 40:168], np.s_[220:348, 220:348]
        cases += [NoisyCase(clean[crop], noisy[crop], noise) for crop in crops]
    return cases


def _faint_cases(folder: Path) -> list[NoisyCase]:
    crops = [*(crop[..., None] for crop in tuning_crops(folder, 160)), *colour_crops(folder, 128)]
    return [
        NoisyCase(clean, add_noise(clean, sigma, seed), sigma * factor)
        for seed, (clean, sigma, factor) in enumerate(
            zip(crops, itertools.cycle(_FAINT_SIGMAS), itertools.cycle(_OVERSTATED))
        )
    ]


def _stripes(shape: Sequence[int], index: int) -> np.ndarray:
    rows, columns = np.indices(shape)
    angle, width = 0.2 + 1.1 * index, 8 + index % 5
    return (rows * np.cos(angle) + columns * np.sin(angle)) % 34 < width


def _stack_cases(name: str, folder: Path) -> list[Case]:
    operation, cases = name.split("-")[0], []
    for index, clean in enumerate(tuning_stacks(folder)):
        sigma, options, missing, source = (25, 10, 35, 15, 50, 20, 25, 60)[index], {}, None, clean
        if operation == "deblur":
            if index % 2:
                continue
            sigma, options = (2, 6, 1, 12)[index // 2], {"psf": f"gaussian:{1 + index / 8},1.2,1.2"}
            psf = np.array(checked_psf(options["psf"]))
            source = blurred(clean, psf / psf.sum())
        elif operation == "inpaint":
            sigma, missing = (0, 0, 10, 0)[index % 4], random_missing(clean.shape, 0.4, index)
            if index % 3 != 1:
                missing = np.array(
                    [_stripes(clean.shape[1:], index + n) for n in range(len(clean))]
                )
            missing[4] |= index in (0, 1, 5)
        options |= {"operation": operation, "sigma": sigma}
        cases.append(Case(clean, add_noise(source, sigma, index + 1), options, missing))
    return cases


def _cases(name: str, folder: Path) -> Sequence[Case | NoisyCase | LightCase | jpeg.TuningCase]:
    if name.startswith("deconvolve"):
        return _light_cases(name, folder)
    if name.endswith("jpeg"):
        return jpeg.tuning_cases(folder)
    if name.endswith("faint-gaussian"):
        return _faint_cases(folder)
    if name.endswith("camera"):
        return _camera_cases(folder)
    if name.endswith("stack"):
        return _stack_cases(name, folder)
    operation, cases = name.split("-")[0], []
    psfs = [np.array(checked_psf(p)) for p in ("gaussian:1.5", "disk:4", "motion:13,30")]
    psfs += [np.ones((7, 7)), np.array(checked_psf("gaussian:2"))]
    for index, clean in enumerate(tuning_crops(folder, 128)):
        seed, options, missing, source = index + 1, {"operation": operation}, None, clean
        sigma = float(_SIGMAS[index])
        if operation == "deblur":
            sigma, psf = (2, 0.5, 2.5, 1, 6, 2, 12)[index % 7], psfs[index % 5]
            source, options["psf"] = ndimage.convolve(clean, psf / psf.sum()), psf
        elif name.endswith("noisy"):
            sigma = (30, 10, 3, 20, 1)[index % 5]
            missing = random_missing(clean.shape, (0.2, 0.5, 0.95, 0.7)[index % 4], seed)
        elif name.endswith("wide"):
            sigma, missing = 0, _stripes(clean.shape, index)
        elif operation == "inpaint":
            kept = (0.3, 0.8, 0.5, 0.3, 0.15)[index % 5]
            sigma, missing = 0, random_missing(clean.shape, kept, seed)
        options["sigma"] = sigma
        cases.append(Case(clean, add_noise(source, sigma, seed), options, missing))
    return cases


def _moved(
    rows: Sequence[tables.Row], cells: Sequence[tuple[int, str]], steps: np.ndarray
) -> list[tables.Row]:
    moved = [dict(row) for row in rows]
    for (index, column), steps_taken in zip(cells, steps, strict=True):
        step, low, high = (_FACTORS | _OFFSETS)[column]
        value, change = moved[index][column], step * steps_taken
        value = value * np.exp(change) if column in _FACTORS else value + change
        moved[index][column] = float(f"{np.clip(round(value, 3), low, high):.3g}")
    for old, new in zip(rows, moved, strict=True):
        # These are in units of the variance, and must go on choosing the same groups.
        for column in {"flat_below", "clear_above"} & old.keys():
            new[column] = float(f"{old[column] * old['variance'] / new['variance']:.3g}")
    return moved


def write_rows(name: str, rows: Sequence[tables.Row]) -> None:
    """Write a table with aligned columns."""
    columns = [c for c in (*_GEOMETRY, *_FACTORS, *_OFFSETS) if any(c in row for row in rows)]
    lines = [columns, *([str(row.get(column, "-")) for column in columns] for row in rows)]
    widths = [max(len(line[i]) for line in lines) for i in range(len(columns))]
    text = "".join(" ".join(map(str.rjust, line, widths)) + "\n" for line in lines)
    (tables.FOLDER / f"{name}.txt").write_text(text, encoding="utf-8")


def tune(name: str, folder: Path, rounds: int, columns: Sequence[str], first: int) -> None:
    """Tune one table. A table for both priors is tuned as Gaussian, then its scale mixture."""
    cases, rows = _cases(name, folder), tables.read_rows(name)
    passes = [("gsm" if name.endswith(("gsm", "balanced-jpeg")) else "gaussian", columns)]
    if not name.endswith(("gaussian", "gsm", "jpeg")):
        shared = [column for column in columns if column != "gamma_shape"]
        passes = [("gaussian", shared), ("gsm", [c for c in columns if c not in shared])]
    for prior, free in passes:
        cells = [(i, column) for i, row in enumerate(rows) for column in row if column in free]
        cells = [cell for cell in cells if cell[0] >= first]

        def errors(steps, rows=rows, cells=cells, prior=prior):
            return [case.error(_moved(rows, cells, steps), prior) for case in cases]

        if cells:
            before = mean_psnr(errors(np.zeros(len(cells))))
            steps, after = maximise_psnr(errors, len(cells), rounds)
            rows = _moved(rows, cells, steps)
            write_rows(name, rows)
            print(f"{name}, {prior}: {before:.3f} -> {after:.3f} dB", flush=True)


def main() -> None:
    """Tune the tables named on the command line."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "tables", nargs="+", choices=sorted(p.stem for p in tables.FOLDER.iterdir())
    )
    parser.add_argument("--images", type=Path, required=True, help="the folder of test files")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--columns", type=lambda text: text.split(","), help="tune only these")
    parser.add_argument("--keep-rows", type=int, default=0, help="leave this many first rows alone")
    arguments = parser.parse_args()
    columns = arguments.columns or [*_FACTORS, *_OFFSETS]
    for name in arguments.tables:
        tune(name, arguments.images, arguments.rounds, columns, arguments.keep_rows)


if __name__ == "__main__":
    main()
