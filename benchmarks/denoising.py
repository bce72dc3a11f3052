"""Denoising: quality and time beside the peers, and the plot of one against the other."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import SPEED_PEER, TIME_HEADER, Harness, Method, cell, ours, time_cells
from benchmarks.protocol import COLOUR, SET12, SIX, add_noise, classic, mosaic, read, table

PEERS = [
    SPEED_PEER,
    Method("VapourSynth BM3D, step 8", "vapoursynth_bm3d", {"step": 8}),
    Method("`bm3d`", "bm3d"),
    Method("VapourSynth WNNM", "vapoursynth_wnnm"),
    Method("scikit-image non-local means", "skimage_nl_means"),
    Method("OpenCV non-local means", "opencv_nl_means"),
]
TUNED = [ours("denoise", preset) for preset in ("fast", "balanced", "best")]
PAPER = [ours("denoise", "paper", prior) for prior in ("gaussian", "gsm")]


def _scores(harness: Harness, method: Method, pictures: list, sigmas: tuple) -> list[np.ndarray]:
    return [
        harness.score(method, ((p, {"image": add_noise(p, s), "sigma": s}) for p in pictures))
        for s in sigmas
    ]


def measure(harness: Harness, folder: Path, plot: Path) -> str:
    """Return the tables, and write the plot."""
    methods, sigmas = TUNED + PAPER + PEERS, (10, 20, 30, 50)
    six = [classic(folder, name) for name in SIX]
    scores = {method.label: _scores(harness, method, six, sigmas) for method in methods}
    timed = methods + [method.on_avx2() for method in TUNED + PAPER]
    times = harness.time(timed, image=add_noise(mosaic(folder), 30), sigma=30)
    rows = [[m.label, *map(cell, scores[m.label]), *time_cells(times, m)] for m in methods]
    _plot({m.label: (times[m.label], np.mean(scores[m.label], axis=0)[0]) for m in methods}, plot)
    without_man = [
        [method.label, cell(_scores(harness, method, six[:-1], (20,))[0])] for method in PAPER
    ]
    return "\n".join(
        [
            table(["Six", *(f"σ = {s}" for s in sigmas), *TIME_HEADER], rows),
            table(["Six without man", "σ = 20"], without_man),
            _priors(harness, folder),
            _colour(harness, folder),
            _estimating(harness, folder),
        ]
    )


def _priors(harness: Harness, folder: Path) -> str:
    pictures, sigmas = [classic(folder, name) for name in SET12], (15, 25, 50)
    presets = ("fast", "balanced", "best")
    methods = [ours("denoise", p, prior) for p in presets for prior in ("gaussian", "gsm")]
    times = harness.time(methods, image=add_noise(mosaic(folder), 25), sigma=25)
    rows = [
        [m.label, *map(cell, _scores(harness, m, pictures, sigmas)), f"{times[m.label]:.3g}"]
        for m in methods
    ]
    return table(["Set12", *(f"σ = {s}" for s in sigmas), TIME_HEADER[0]], rows)


def _colour(harness: Harness, folder: Path) -> str:
    pictures = [read(folder / "colour" / f"{name}.png") for name in COLOUR]
    joined = add_noise(np.vstack([np.hstack(pictures[:2]), np.hstack(pictures[2:])]), 25)
    three, one = (harness.time(TUNED, image=i, sigma=25) for i in (joined, joined[..., 1].copy()))
    rows = [
        [
            method.label,
            *(cell(_scores(harness, method, [picture], (25,))[0]) for picture in pictures),
            f"{three[method.label] / one[method.label]:.2f}",
        ]
        for method in TUNED
    ]
    return table(["Colour, σ = 25", *COLOUR, "× the time of one band"], rows)


def _estimating(harness: Harness, folder: Path) -> str:
    """Time `balanced` with an estimated noise model against the same with a given sigma."""
    photograph = read(min((folder / "real-noise").glob("*_noisy.png")))
    images = {
        "white, grey": add_noise(mosaic(folder), 25),
        "a camera's, RGB": np.tile(photograph, (2, 2, 1)).astype(np.uint8),
    }
    options = TUNED[1].options
    pair = [Method(str(s), "crfdask", options | {"sigma": s}, "ours") for s in (None, 25)]
    times = {label: harness.time(pair, image=image) for label, image in images.items()}
    rows = [[label, f"{time['None'] / time['25']:.2f}"] for label, time in times.items()]
    return table(["Noise", "Time with the noise estimated, × the time with σ given"], rows)


def _plot(points: dict[str, tuple[float, float]], path: Path) -> None:
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(
        *np.transpose([points[m.label] for m in TUNED]), "o-", color="#c0392b", label="crfdask"
    )
    axes.plot(*np.transpose([points[m.label] for m in PEERS]), "s", color="#34495e", label="peers")
    for method in TUNED + PEERS:
        name = method.label.replace("`", "").removesuffix(" (peer)")
        style = {"xytext": (0, 7), "textcoords": "offset points", "ha": "center", "fontsize": 9}
        axes.annotate(name, points[method.label], **style)
    axes.set(xscale="log", xlabel="CPU seconds per megapixel", ylabel="PSNR in dB")
    axes.set_title("Denoising six test pictures, mean over σ = 10, 20, 30 and 50")
    axes.margins(0.14, 0.12)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110, metadata={"Software": None})
