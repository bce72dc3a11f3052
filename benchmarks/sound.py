"""Sound pictures whose lines and points look like damage."""

from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import data

from benchmarks import damage
from benchmarks.protocol import add_noise, read


def look_alikes() -> dict[str, np.ndarray]:
    """Return photographs from scikit-image, and drawn fences, cloth, fields and stars."""
    random, (rows, columns) = np.random.default_rng(0), np.indices((256, 256))
    scene = data.camera()[::2, ::2].astype(float)
    fields = random.uniform(60, 180, (40, 40))[
        np.sort(random.integers(0, 12, 256))[:, None], np.sort(random.integers(0, 20, 256))
    ]
    stars = np.zeros((256, 256))
    stars[*random.integers(0, 256, (2, 300))] = random.pareto(1.2, 300) * 200
    drawn = {
        "fence": np.where(columns % 12 < 4, 210, scene),
        "wire fence": np.where(columns % 16 == 3, 30, scene),
        "soft fence": ndimage.gaussian_filter(np.where(columns % 7 < 3, 200, scene), 0.7),
        "blinds": scene * (0.8 + 0.2 * (rows % 10 < 5)),
        "cloth": 128 + 30 * np.sin(columns * np.pi / 2) + 30 * np.sin(rows * np.pi / 3),
        "corduroy": scene / 4 + 100 + 25 * np.sin(columns * 1.37),
        "bar code": np.repeat(random.choice([30, 220], 128), 2) + 0.0 * rows,
        "graph paper": np.where((rows % 50 == 9) | (columns % 64 == 9), 90, 230.0),
        "fields": fields,
        "stars": 20 + ndimage.gaussian_filter(stars, 0.9).clip(0, 230),
    }
    photographs = ("brick", "grass", "gravel", "page", "text", "checkerboard", "coins", "moon")
    return {
        **{name: getattr(data, name)().astype(float) for name in photographs},
        "deep field": data.hubble_deep_field()[:512, :512].astype(float),
        **drawn,
        **{f"{name}, noisy": add_noise(picture, 3) for name, picture in drawn.items()},
        **{f"points of {peak}": damage.puncta(peak, 0)[0].astype(float) for peak in (30, 200)},
    }


def clean_pictures(folder: Path) -> dict[str, np.ndarray]:
    """Return the clean grey and colour pictures."""
    paths = sorted([*folder.glob("classic/*.png"), *folder.glob("colour/*.png")])
    return {path.stem: read(path) for path in paths}
