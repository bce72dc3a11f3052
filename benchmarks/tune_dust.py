"""Fit the weights by which dust is told from the picture, on drawn dust alone.

python -m benchmarks.tune_dust --images FOLDER
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, optimize, special

from benchmarks import damage
from benchmarks.tuning_set import tuning_crops
from crfdask.solver.operations.dust import scratches, specks


def _with_print(picture: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Add boxes with bright rims, and words: what a finder of dust is most likely to erase."""
    fine = Image.fromarray(picture.astype(np.uint8)).resize((512, 512), Image.Resampling.BICUBIC)
    pen = ImageDraw.Draw(fine)
    for _ in range(3):
        (x, y), (fill, rim) = random.integers(0, 400, 2), np.sort(random.integers(0, 240, 2))
        box = (x, y, x + random.integers(30, 200), y + random.integers(60, 300))
        pen.rectangle(box, int(fill), int(rim), random.integers(2, 7))
    for turn in range(10):
        word = "".join(random.choice(list("AEFHILTOSnoetil.,-0147 "), random.integers(2, 12)))
        font = ImageFont.load_default(int(random.integers(16, 80)))
        ink = random.integers(170, 240) if turn % 3 else 20
        ImageDraw.Draw(fine).text(tuple(random.integers(0, 440, 2)), word, int(ink), font)
        fine = fine.transpose(Image.Transpose.ROTATE_90)
    return np.asarray(fine.reduce(2), float)


def cases(folder: Path) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield grainy tuning crops, with dust and without."""
    for seed, crop in enumerate(tuning_crops(folder, 256) * 16):
        random = np.random.default_rng(seed)
        crop = np.rot90(255 - crop if random.random() < 0.3 else crop, random.integers(4))
        crop = _with_print(0.8 * crop, random) if random.random() < 0.6 else crop
        grain = random.standard_t(random.uniform(4, 12), crop.shape) * random.choice([1, 3, 6, 12])
        clean = ndimage.gaussian_filter(crop, random.uniform(0.1, 1.2))
        clean += ndimage.gaussian_filter(grain, random.uniform(0.2, 0.6))
        dusty = clean + damage.dusty(crop.shape, seed) * (255 - clean)
        yield dusty.astype(np.float32), clean


def _fit(signs: np.ndarray, gains: np.ndarray) -> tuple[float, ...]:
    """Fit a logistic model in which each case counts by the error that mending it would save."""
    weights = np.abs(gains) ** 0.9
    weights /= weights.mean()

    def cost(w: np.ndarray) -> float:
        return -np.mean(weights * special.log_expit(np.sign(gains) * (signs @ w))) + 1e-4 * w @ w

    return tuple(optimize.minimize(cost, np.zeros(signs.shape[1])).x.round(2).tolist())


def main() -> None:
    """Print the two rows of weights."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--images", type=Path, required=True)
    found = {"specks": [], "scratches": []}
    for dusty, clean in cases(parser.parse_args().images):

        def gain(mended: np.ndarray, dusty=dusty, clean=clean) -> np.ndarray:
            return (dusty - clean) ** 2 - (mended - clean) ** 2

        of_fill = gain(ndimage.median_filter(dusty, 13))
        for near, mask, signs in specks.candidates(dusty, specks.busyness([dusty])):
            found["specks"].append([*signs, of_fill[near][mask].sum()])
        rows, columns, signs = scratches.candidates(dusty, specks.busyness([dusty]))
        found["scratches"] += list(
            np.c_[
                signs,
                gain(dusty - scratches.heights(dusty))[rows, columns],
            ]
        )
    for name, rows in found.items():
        print(name, _fit(np.array(rows)[:, :-1], np.array(rows)[:, -1]))


if __name__ == "__main__":
    main()
