"""Score `restore` on cosmic-ray tracks and clusters beside astroscrappy."""

import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

import crfdask
from benchmarks import damage
from benchmarks.damage import raw_psnr
from benchmarks.harness import Harness, Method
from benchmarks.protocol import COLOUR, read, table

_ASTROSCRAPPY = [
    Method(
        f"{clip} {contrast} {clean}",
        "astroscrappy",
        {"sigclip": clip, "objlim": contrast, "cleantype": clean, "readnoise": 5.0},
    )
    for clip, contrast, clean in itertools.product((3, 4.5, 7), (1, 2, 5), ("medmask", "idw"))
]
_AS_SHIPPED = Method("defaults", "astroscrappy")
_CASES: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "12 tracks": damage.tracked,
    "1 track": lambda clean, seed: damage.tracked(clean, seed, 1),
    "20 clusters": lambda clean, seed: damage.clustered(clean, seed)[0],
}


def _mean(mend: Callable, case: str, pictures: list[np.ndarray]) -> float:
    scores = [raw_psnr(mend(_CASES[case](p, seed)), p) for seed, p in enumerate(pictures)]
    return float(np.mean(scores))


def drawn(harness: Harness, folder: Path) -> str:
    """Score seeded damage. The truth picks the peer's settings, and its σ is the true one."""
    six, rows = damage.centres(folder), []
    others = [read(folder / "colour" / f"{n}.png").mean(axis=2)[100:356, 100:356] for n in COLOUR]
    for case in _CASES:
        best = max(
            _ASTROSCRAPPY,
            key=lambda m, case=case: _mean(lambda x: harness.restore(m, image=x), case, six),
        )
        scores = [
            _mean(np.asarray, case, six),
            _mean(lambda x, m=best: crfdask.denoise(harness.restore(m, image=x), 5), case, six),
            *(_mean(crfdask.restore, case, pictures) for pictures in (six, others)),
        ]
        rows.append([case, *(f"{score:.2f}" for score in scores)])
    header = ["Case", "Input", "astroscrappy, then `denoise`", "`restore`"]
    return table([*header, "`restore`, other pictures"], rows)


def spectrum_scores(image: np.ndarray, result: np.ndarray) -> tuple[float, float]:
    """Return the share of the tracks' light that is gone, and of the lines' that is kept.

    The lines of the spectrum run down, so the median of 41 rows shows it without its tracks.
    """
    sound = ndimage.median_filter(image, (41, 1))
    near = ndimage.binary_dilation(image - sound > 200, np.ones((5, 5)))
    gone = 1 - (result - sound)[near].sum() / (image - sound)[near].sum()
    before, after = (np.nanmean(np.where(near, np.nan, x), axis=0) for x in (image, result))
    return float(gone), float(np.polyfit(before, after, 1)[0])


def real(harness: Harness, folder: Path) -> str:
    """Score the two real tracks of a spectrum, and count what is changed among real stars."""
    image, stars = (tifffile.imread(folder / "damaged" / f"{n}.tif") for n in ("tracks", "stars_k"))
    methods = {
        "astroscrappy, its defaults": lambda x: harness.restore(_AS_SHIPPED, image=x),
        '`restore(fix="spots")`': lambda x: crfdask.restore(x, fix="spots"),
    }
    rows = []
    for name, mend in methods.items():
        shares = [f"{100 * share:.1f} %" for share in spectrum_scores(image, mend(image))]
        rows.append([name, *shares, int(np.sum(np.abs(mend(stars) - stars) > 0.5))])
    header = ["Tracks' light gone", "Spectral lines kept", "Pixels changed in `stars_k.tif`"]
    return table(["`tracks.tif`", *header], rows)


def measure(harness: Harness, folder: Path) -> str:
    """Return all the tables."""
    return "\n".join([drawn(harness, folder), real(harness, folder)])
