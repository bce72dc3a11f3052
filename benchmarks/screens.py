"""Score `--fix screen` beside the best Gaussian blur, and count the sound pictures it touches."""

import io
import time
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import crfdask
from benchmarks import damage, prints, sound
from benchmarks.damage import raw_psnr
from benchmarks.protocol import COLOUR, mosaic, read, table

_Scans = list[tuple[np.ndarray, np.ndarray]]


def _restored(image: np.ndarray, fix: str) -> np.ndarray:
    return crfdask.restore(image, fix=fix, channel_axis=-1 if image.ndim == 3 else None, workers=1)


def _cases(folder: Path) -> dict[str, _Scans]:
    """Return scans and their truths. None of them played a part in the tuning."""
    six = list(enumerate(damage.centres(folder)))
    colour = [read(folder / "colour" / f"{name}.png")[300:428, 330:458] for name in COLOUR]
    return {
        "Six pictures, 6 px at 45°": [prints.screened(x, seed) for seed, x in six],
        "4 px at 15°, drifting": [prints.screened(x, seed, 4, 15, 1) for seed, x in six],
        "10 px at 52°, drifting": [prints.screened(x, seed, 10, 52, 1) for seed, x in six],
        "Three inks, 6 px": [prints.in_colour(x, seed) for seed, x in enumerate(colour)],
        "Type and lines on tints": [prints.lettered(seed, 5, 30) for seed in (2, 3)],
    }


def scores(folder: Path) -> str:
    """Score each case. The truth picks the blur's sigma."""
    rows = []
    for name, scans in _cases(folder).items():

        def mean(mend, scans: _Scans = scans) -> float:
            return float(np.mean([raw_psnr(mend(scan), truth) for scan, truth in scans]))

        blur = max(
            mean(lambda x, sigma=sigma: ndimage.gaussian_filter(x, sigma, axes=(0, 1)))
            for sigma in np.arange(1, 5, 0.1)
        )
        ours = [mean(lambda x, fix=fix: _restored(x, fix)) for fix in ("screen", "screen,noise")]
        rows.append([name, *(f"{x:.2f}" for x in (mean(np.asarray), blur, *ours))])
    return table(["Screen", "Input", "Best Gaussian blur", "`screen`", "`screen,noise`"], rows)


def _blocked(picture: np.ndarray) -> np.ndarray:
    file = io.BytesIO()
    Image.fromarray(picture.astype(np.uint8)).save(file, "JPEG", quality=10)
    return np.array(Image.open(file))


def harm(folder: Path) -> str:
    """Count the pictures without a screen that are changed."""
    clean, six = list(sound.clean_pictures(folder).values()), damage.centres(folder)
    groups = {
        "Set12 and Kodak": clean,
        "The same as JPEG of quality 10": list(map(_blocked, clean)),
        "Look-alikes": list(sound.look_alikes().values()),
        "Weaves, grids and checks": [x for a in (0, 20, 45) for x in prints.woven(six[2], a)],
        "Raw mosaics": [damage.mosaicked(x, 0)[0] for x in clean if x.ndim == 3],
        "Stripes": [damage.striped(six[0], case, 0) for case in damage.STRIPES],
    }
    rows = [
        [name, len(group), sum(not np.array_equal(_restored(x, "screen"), x) for x in group)]
        for name, group in groups.items()
    ]
    return table(["No screen", "Pictures", "Touched by `screen`"], rows)


def cost(folder: Path) -> str:
    """Time a megapixel against `denoise`."""
    scan = prints.screened(mosaic(folder)[:512, :512], 0)[0]
    scan[:, :256] = damage.striped(np.full((1024, 256), 255), "none", 0)  # Gives the noise work.
    times = []
    for mend in (
        lambda x: _restored(x, "screen,noise"),
        lambda x: crfdask.denoise(x, workers=1),
    ) * 3:
        started = time.process_time()
        mend(scan)
        times.append(time.process_time() - started)
    ratio = min(times[::2]) / min(times[1::2])
    return f"`screen,noise` takes {ratio:.2f} × the CPU time of `denoise`.\n"


def measure(folder: Path) -> str:
    """Return all the tables."""
    return "\n".join([scores(folder), harm(folder), cost(folder)])
