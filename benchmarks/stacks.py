"""Score stacks and series across their planes, beside `bm4d` and Richardson–Lucy."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from skimage.restoration import richardson_lucy

import crfdask
from benchmarks import stack_scenes
from benchmarks.harness import Harness, Method
from benchmarks.protocol import SIX, add_noise, classic, psnr, table
from crfdask.solver.operations.deblur.psf import checked_psf

_SIGMA = 25


def _timed(work: Callable[..., np.ndarray], *given: object, **options: object) -> tuple:
    started = time.process_time()
    return work(*given, **options), time.process_time() - started


def denoising(harness: Harness | None, folder: Path) -> str:
    """Score and time the three stacks."""
    stacks, rows, unit = stack_scenes.reported(folder).values(), [], None
    noisy = [add_noise(clean, _SIGMA) for clean in stacks]
    methods = {"Plane by plane, `balanced`": {}}
    methods |= {f"`{p}`": {"preset": p, "stack_axis": 0} for p in ("fast", "balanced", "best")}
    methods["`balanced`, noise estimated"] = {"sigma": None, "stack_axis": 0}
    for label, options in methods.items():
        options = {"sigma": _SIGMA, "workers": 1} | options
        runs = [[_timed(crfdask.denoise, x, **options) for x in noisy] for _ in range(2)]
        seconds = min(sum(took for _, took in run) for run in runs)
        unit = unit or seconds
        scores = (f"{psnr(x, clean):.2f}" for (x, _), clean in zip(runs[0], stacks, strict=True))
        rows.append([label, *scores, f"{seconds / unit:.2f}"])
    if harness:
        runs = [harness.timed(Method("", "bm4d"), image=x, sigma=_SIGMA) for x in noisy]
        scores = (f"{psnr(x, clean):.2f}" for (x, _), clean in zip(runs, stacks, strict=True))
        rows.append(["`bm4d` (peer)", *scores, f"{sum(took for _, took in runs) / unit:.0f}"])
    return table([f"σ = {_SIGMA}", "MRI", "Cells", "Moving", "× the time plane by plane"], rows)


def hard_cases(folder: Path) -> str:
    """Score stacks that offer little, or mislead."""
    scenes = stack_scenes.reported(folder)
    pictures = np.array([classic(folder, name)[96:224, 96:224] for name in SIX])
    cases = {
        "two planes": scenes["cells"][:2],
        "three planes": scenes["moving"][:3],
        "every fourth MRI slice": scenes["mri"][::4],
        "a cut": np.concatenate([scenes["moving"][:4], scenes["cells"][:4]]),
        "a cut at every second frame": pictures.repeat(2, axis=0),
        "unrelated pictures": pictures,
        "7 px of motion a frame": stack_scenes.panned(
            classic(folder, "boat")[150:], 8, 128, (2, 7)
        ),
    }
    rows = []
    for name, clean in cases.items():
        pairs = [
            [psnr(crfdask.denoise(add_noise(clean, s), s, stack_axis=a), clean) for a in (None, 0)]
            for s in (5, 25, 60)
        ]
        rows.append([name, *(f"{across - alone:+.2f}" for alone, across in pairs)])
    return table(["Gain over plane by plane", "σ = 5", "σ = 25", "σ = 60"], rows)


def events(folder: Path) -> str:
    """Add events 5σ bright to one frame, and measure them there and in the frames beside it."""
    still = classic(folder, "lena")[128:384, 128:384] * 0.6
    squares = np.sum((np.indices((32, 32)) - 16) ** 2, axis=0)
    shapes = {f"Gaussian of {w} px": np.exp(-squares / (2 * w**2)) for w in (1, 1.5, 3)}
    shapes |= {f"disk of {r} px": 1.0 * (squares <= r**2) for r in (1.5, 4)}
    rows = []
    for name, shape in shapes.items():
        cells = []
        for speed in ((0, 0), (0.6, 1.3)):
            event, clean = np.tile(shape, (6, 6)), stack_scenes.panned(still, 9, 192, speed)
            without = add_noise(clean, 10)
            series = without + 50 * event * (np.arange(9) == 4)[:, None, None]
            after, before = (crfdask.denoise(x, 10, stack_axis=0) for x in (series, without))
            top = event > 0.8
            shares = (after - before)[:, top].mean(axis=1) / (50 * event[top].mean())
            cells += [f"{shares[4]:.2f}", f"{np.abs(np.delete(shares, 4)).max():.2f}"]
        rows.append([name, *cells])
    return table(["Event", "Kept", "In another frame", "Kept, moving", "In another, moving"], rows)


def inpainting(folder: Path) -> str:
    """Score the missing pixels only."""
    rows = []
    for name, clean in stack_scenes.reported(folder).items():
        clean, (planes, down, across) = clean[4:16], np.indices((12, 128, 128))
        stripes, dropped = (down + across // 8 + 13 * planes) % 32 < 8, planes == 6
        scores = [
            psnr(crfdask.inpaint(clean * ~gaps, gaps, stack_axis=axis)[gaps], clean[gaps])
            for gaps, axis in ((stripes, None), (stripes, 0), (dropped, 0))
        ]
        scores.insert(2, psnr((clean[5] + clean[7]) / 2, clean[6]))
        rows.append([name, *(f"{score:.2f}" for score in scores)])
    header = ["Stripes, plane by plane", "Across planes", "Dropped plane, mean of two"]
    return table(["PSNR in the gaps", *header, "Across planes"], rows)


def deblurring(folder: Path) -> str:
    """Score a 3-D blur. The peer gets a mirrored border, and its best number of iterations."""
    rows, scenes = [], stack_scenes.reported(folder)
    for name, sigma in (("cells", 2), ("cells", 8), ("mri", 2)):
        clean, psf = scenes[name][:24, 24:104, 24:104], np.array(checked_psf("gaussian:2,1.2,1.2"))
        image = add_noise(stack_scenes.blurred(clean, psf := psf / psf.sum()), sigma)
        padded, peer = np.pad(image, 16, "symmetric").clip(0, None).astype(np.float32), (0.0, 0)
        for count in (5, 10, 20, 40, 80, 160, 320, 640, 1280):
            result = richardson_lucy(padded, psf, count, clip=False)[16:-16, 16:-16, 16:-16]
            if psnr(result, clean) < peer[0]:
                break
            peer = psnr(result, clean), count
        results = (crfdask.deblur(image, psf, sigma, preset=p) for p in ("fast", "balanced"))
        ours = (f"{psnr(result, clean):.2f}" for result in results)
        rows.append(
            [
                f"{name}, σ = {sigma}",
                f"{psnr(image, clean):.2f}",
                "{:.2f} ({})".format(*peer),
                *ours,
            ]
        )
    return table(
        ["`gaussian:2,1.2,1.2`", "Input", "Richardson–Lucy (iterations)", "`fast`", "`balanced`"],
        rows,
    )


def measure(harness: Harness, folder: Path) -> str:
    """Return all the tables."""
    others = (part(folder) for part in (hard_cases, events, inpainting, deblurring))
    return "\n".join([denoising(harness, folder), *others])
