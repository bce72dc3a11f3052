"""Score the removal of streaks, drawn and real, beside algotom and pyvsnr."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

import crfdask
from benchmarks import damage
from benchmarks.finding import ALGOTOM, mean_psnr
from benchmarks.harness import Harness, Method
from benchmarks.protocol import mosaic, table

DRAWN = {
    "odd-even": (0, "auto"),
    "slanted": (12, "auto"),
    "curtains": (0, "vertical"),
    "shadows": (90, "horizontal"),
}
"""By case: the direction, and the option ``stripes``."""
REAL = {
    "thermal_car.bmp": (0, "auto"),
    "thermal_office.png": (0, "auto"),
    "neutron_sinogram.tif": (0, "auto"),
    "afm.tif": (90, "auto"),
    "light_sheet.tif": (90, "auto"),
    "curtains_grains.jpg": (0, "vertical"),
}
_PYVSNR = [
    Method("pyvsnr", "pyvsnr", {"level": level, "length": length})
    for level in (0.3, 3, 30)
    for length in (25, 200)
]


def first_band(path: Path) -> np.ndarray:
    """Return a grey file's picture."""
    picture = tifffile.imread(path) if path.suffix == ".tif" else np.asarray(Image.open(path))
    return picture[..., 0] if picture.ndim == 3 else picture


def _peer(harness: Harness, method: Method, image: np.ndarray, degrees: float) -> np.ndarray:
    turn = np.transpose if degrees == 90 else np.asarray
    told = {"degrees": degrees % 90} if method in _PYVSNR else {}
    return turn(harness.restore(method, image=np.ascontiguousarray(turn(image)), **told))


def drawn(harness: Harness, folder: Path) -> str:
    """The peers are told the direction, the truth picks their settings, and `denoise` follows."""
    six, rows = damage.centres(folder), []
    for case, (degrees, option) in DRAWN.items():
        images = [damage.streaked(clean, case, seed) for seed, clean in enumerate(six)]
        scores = [mean_psnr(images, six)]
        for methods in (ALGOTOM, _PYVSNR):
            trials = [[_peer(harness, m, image, degrees) for image in images] for m in methods]
            best = max(trials, key=lambda results: mean_psnr(results, six))
            scores.append(mean_psnr([crfdask.denoise(image, 5) for image in best], six))
        scores.append(mean_psnr([crfdask.restore(image, stripes=option) for image in images], six))
        rows.append([case, option, *(f"{score:.2f}" for score in scores)])
    return table(["Drawn, in dB", "`stripes`", "Input", "algotom", "pyvsnr", "`restore`"], rows)


def real(harness: Harness, folder: Path) -> str:
    """Each peer gets the setting that leaves the stripes' score nearest to 0."""
    rows = []
    for name, (degrees, option) in REAL.items():
        image = first_band(folder / "damaged" / name)
        scaled = 255 * (image - float(image.min())) / np.ptp(image.astype(float))
        scores: list[Sequence[float]] = [
            min(
                (
                    damage.stripe_scores(scaled, _peer(harness, method, scaled, degrees), degrees)
                    for method in methods
                ),
                key=lambda pair: abs(pair[0]),
            )
            for methods in (ALGOTOM, _PYVSNR)
        ]
        ours = crfdask.restore(image, fix=["stripes", "spots"], stripes=option)
        scores.append(damage.stripe_scores(image, ours, degrees))
        before = damage.stripe_scores(image, image, degrees)[0]
        rows.append([name, option, f"{before:.1f}", *(f"{a:.1f}; {b:.3f}" for a, b in scores)])
    header = ["Real: dB of stripes; share changed elsewhere", "`stripes`", "Input"]
    return table([*header, "algotom", "pyvsnr", "`restore`"], rows)


def cost(folder: Path) -> str:
    """Time 16 megapixels against `denoise`, and compare small tiles with one megapixel whole."""
    clean, rows = mosaic(folder), []
    for case, (_, option) in DRAWN.items():
        image, times = damage.streaked(clean, case, 0), []
        whole, tiled = (
            crfdask.restore(image, fix="stripes", stripes=option, tile=n) for n in (1024, 512)
        )
        large = np.pad(image, (0, 3 * len(image)), "wrap").astype(np.float32)
        plain = damage.striped(np.tile(clean, (4, 4)), "none", 0).astype(np.float32)
        for mend, options in (
            (crfdask.restore, {"image": large, "stripes": option}),
            (crfdask.denoise, {"image": plain}),
        ):
            started = time.process_time()
            mend(workers=1, **options)
            times.append(time.process_time() - started)
        seams = f"{np.std(whole - tiled):.2f} of {np.std(whole - image):.1f}"
        rows.append([case, f"{times[0] / times[1]:.2f}", seams])
    return table(["Case", "CPU time ÷ `denoise`", "Tiled − whole, of the RMS removed"], rows)


def measure(harness: Harness, folder: Path) -> str:
    """Return all the tables."""
    return "\n".join([drawn(harness, folder), real(harness, folder), cost(folder)])
