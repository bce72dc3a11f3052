"""Score `restore` with no options, on damaged pictures beside algotom, and on sound ones."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import crfdask
from benchmarks import damage, sound
from benchmarks.damage import raw_psnr
from benchmarks.harness import Harness, Method
from benchmarks.protocol import COLOUR, mosaic, read, table

ALGOTOM = [
    Method(f"{name} {size}", "algotom", {"name": name, "size": size})
    for name, sizes in {
        "sorting": (3, 5, 11, 21),
        "filtering": (3, 5, 11, 21),
        "normalization": (1, 2, 5, 15),
        "wavelet_fft": (1, 2, 3, 5),
    }.items()
    for size in sizes
]


def mean_psnr(results: Sequence[np.ndarray], pictures: Sequence[np.ndarray]) -> float:
    return float(np.mean([raw_psnr(*pair) for pair in zip(results, pictures, strict=True)]))


def _damaged(case: str, pictures: Sequence[np.ndarray]) -> list[np.ndarray]:
    if case == "spotted":
        return [damage.spotted(clean, seed)[0] for seed, clean in enumerate(pictures)]
    return [damage.striped(clean, case, seed) for seed, clean in enumerate(pictures)]


def _best_of_algotom(harness: Harness, case: str, pictures: list[np.ndarray]) -> float:
    """It is told the direction, its result is denoised with the true σ, and the truth picks."""
    turn = np.transpose if case == "banding" else np.asarray
    images = [np.ascontiguousarray(turn(image)) for image in _damaged(case, pictures)]
    return max(
        mean_psnr([crfdask.denoise(turn(harness.restore(m, image=x)), 5) for x in images], pictures)
        for m in ALGOTOM
    )


def stripes_and_spots(harness: Harness | None, folder: Path) -> str:
    """Score the six pictures, and grey crops of four that played no part in the design."""
    six = damage.centres(folder)
    others = [read(folder / "colour" / f"{n}.png").mean(axis=2)[100:356, 100:356] for n in COLOUR]
    rows = []
    for case in (*damage.STRIPES, "spotted"):
        images = _damaged(case, six)
        peer = harness and case != "spotted" and f"{_best_of_algotom(harness, case, six):.2f}"
        before = [mean_psnr(list(map(mend, images)), six) for mend in (np.asarray, crfdask.denoise)]
        after = [mean_psnr(list(map(crfdask.restore, _damaged(case, p))), p) for p in (six, others)]
        rows.append([case, *(f"{x:.2f}" for x in before), peer or "", *(f"{x:.2f}" for x in after)])
    header = ["Case", "Input", "`denoise`", "algotom, then `denoise`", "`restore`"]
    return table([*header, "`restore`, other pictures"], rows)


def _restored(image: np.ndarray, fix: str, **options: object) -> np.ndarray:
    return crfdask.restore(image, fix=fix, channel_axis=-1 if image.ndim == 3 else None, **options)


def harm(folder: Path) -> str:
    """Score each finder on sound pictures."""
    rows = []
    groups = {"Set12 and Kodak": sound.clean_pictures(folder), "Look-alikes": sound.look_alikes()}
    for group, pictures in groups.items():
        for fix in ("stripes,spots", "dust"):
            scores = {name: raw_psnr(_restored(x, fix), x) for name, x in pictures.items()}
            worst, values = min(scores, key=scores.get), np.array(list(scores.values()))
            counts = len(values), np.isinf(values).sum(), np.sum(values >= 45)
            least = "none changed" if np.isinf(values).all() else f"{scores[worst]:.1f} ({worst})"
            rows.append([group, f"`{fix}`", *counts, least])
    return table(["Sound pictures", "`fix`", "In all", "Untouched", "45 dB or more", "Worst"], rows)


def dust(folder: Path) -> str:
    """Score real dust against a retoucher's work, and drawn dust with an infrared channel."""
    rows = []
    for name in ("boxes", "grainy"):
        image, clean = (read(folder / "film" / f"{name}_{k}.jpg") for k in ("damaged", "retouched"))
        results = [_restored(x.astype(np.uint8), "dust") for x in (image, clean)]
        rows.append([name, *(f"{raw_psnr(x, clean):.2f}" for x in (image, *results))])
    scores = []
    for seed, name in enumerate(COLOUR):
        clean = read(folder / "colour" / f"{name}.png")
        scans = [damage.scanned(clean, cover, seed) for cover in (1, 0)]
        results = [_restored(image, "dust", infrared=infrared) for image, infrared in scans]
        scores.append([min(raw_psnr(x, clean), 99) for x in (scans[0][0], *results)])
    rows.append(["drawn, with infrared", *(f"{x:.2f}" for x in np.mean(scores, axis=0))])
    return table(["Dust", "Input", '`fix=["dust"]`', "The same on the clean scan"], rows)


def cost(folder: Path) -> str:
    """Time a megapixel against `denoise`."""
    ratios = {}
    for case in ("none", "gain", "banding", "drift", "spotted"):
        (image,), times = _damaged(case, [mosaic(folder)]), []
        for mend in (crfdask.restore, crfdask.denoise) * 3:
            started = time.process_time()
            mend(image, workers=1)
            times.append(time.process_time() - started)
        ratios[case] = f"{min(times[::2]) / min(times[1::2]):.2f}"
    return table(["CPU time", *ratios], [["`restore` ÷ `denoise`", *ratios.values()]])


def measure(harness: Harness, folder: Path) -> str:
    """Return all the tables."""
    return "\n".join([stripes_and_spots(harness, folder), harm(folder), dust(folder), cost(folder)])
