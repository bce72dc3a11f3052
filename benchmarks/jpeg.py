"""Score `restore` with no options on JPEG files: sound ones, noisy ones and a camera's."""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import crfdask
from benchmarks.protocol import COLOUR, add_noise, psnr, read, table
from benchmarks.tuning_set import colour_crops, tuning_crops
from crfdask.grid import Rectangle
from crfdask.jobs.job_input import JobInput
from crfdask.solver.crf import tables
from crfdask.solver.crf.presets import Schedule
from crfdask.solver.operations import Denoise

QUALITIES = (10, 30, 50, 75, 90, 95)


def saved(picture: np.ndarray, path: Path, quality: int, **options: Any) -> Path:
    """Save a picture as libjpeg does, by default with 4:2:0 chroma."""
    pixels = picture.round().clip(0, 255).astype(np.uint8)
    Image.fromarray(pixels).save(path, "JPEG", quality=quality, **options)
    return path


def restored(path: Path, operation: str = "restore", **options: Any) -> np.ndarray:
    """Return what a run makes of a file, with any colours last."""
    preview = crfdask.Preview({"input": str(path), "steps": [{"operation": operation, **options}]})
    return np.moveaxis(preview.region(slice(None), slice(None)), 0, -1).squeeze()


def gain(path: Path, clean: np.ndarray) -> float:
    """Return by how many dB a run brings a file closer to the truth."""
    return psnr(restored(path), clean) - psnr(read(path), clean)


@dataclass
class TuningCase:
    """A sound crop as a JPEG, for `benchmarks.tune`."""

    clean: np.ndarray
    quality: int

    def __post_init__(self) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            image = JobInput.open(str(saved(self.clean, Path(scratch, "a.jpg"), self.quality)))
            self.tile = image.read(Rectangle((), slice(None), slice(None)))[1]
            self.recipe = image.survey([Denoise(smooth_blanks="none")])

    def error(self, rows: Sequence[tables.Row], prior: str) -> np.ndarray:
        """Return what is still wrong after restoring with these rows."""
        (step,), schedule = self.recipe.steps, Schedule(tables.expand(rows), prior)
        restorer = replace(step.restorers[0], within_limits=schedule, noise_share=0)
        recipe = replace(self.recipe, steps=(replace(step, restorers=(restorer,)),))
        floats = replace(self.tile, pixels=self.tile.pixels.astype(np.float32))
        return np.moveaxis(recipe.restore(floats).pixels, 0, -1).squeeze().clip(0, 255) - self.clean


def tuning_cases(folder: Path) -> list[TuningCase]:
    """Return each tuning crop in grey, and in colour if it has any."""
    crops = [*tuning_crops(folder, 128), *colour_crops(folder, 128)]
    return [TuningCase(crop.round(), QUALITIES[n % len(QUALITIES)]) for n, crop in enumerate(crops)]


def measure(folder: Path) -> str:
    """Return a table of the gains by quality, and one for the camera pairs."""
    grey = [read(path) for path in sorted(folder.glob("classic5/*.png"))]
    colour = [read(folder / "colour" / f"{name}.png")[:512, :512] for name in COLOUR]
    sets = {
        "classic5": (grey, 0, {}),
        "Kodak, 4:2:0": (colour, 0, {}),
        "Kodak, coded as RGB": (colour, 0, {"keep_rgb": True}),
        "classic5 with noise of σ = 10": (grey, 10, {}),
    }
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "picture.jpg")
        for name, (pictures, sigma, options) in sets.items():
            gains = [
                [gain(saved(add_noise(one, sigma), path, q, **options), one) for one in pictures]
                for q in QUALITIES
            ]
            rows.append([name, *(f"{np.mean(g):+.2f} / {min(g):+.2f}" for g in gains)])
    by_quality = table(["Gain in dB (mean / least), at quality", *map(str, QUALITIES)], rows)
    scores = []
    for noisy in sorted(folder.glob("real-noise-more/polyu_*_noisy.jpg")):
        clean = read(noisy.with_name(noisy.name.replace("_noisy", "_mean")))
        scores.append([psnr(one, clean) for one in (read(noisy), restored(noisy))])
    before, after = np.transpose(scores)
    cells = (f"{x:.2f}" for x in (before.mean(), after.mean(), min(after - before)))
    header = ["Mean PSNR", "Pairs", "Input", "No options", "Least gain"]
    return f"{by_quality}\n{table(header, [['Camera JPEGs, as files', len(scores), *cells]])}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--images", type=Path, required=True, help="holds classic5/, colour/ and real-noise-more/"
    )
    print(measure(parser.parse_args().images))
