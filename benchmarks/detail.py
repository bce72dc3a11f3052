"""Score `restore` with no options where detail or signal looks like damage."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage
from skimage import data

import crfdask
from benchmarks import damage
from benchmarks.detail_set import clean_planes
from benchmarks.protocol import COLOUR, add_noise, read, table

_LEAST_STAR = 15  # Counts above the sky, which is about three times the noise.


def cases(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield the name, the input and the truth of twelve pictures that are full of detail."""
    formats = folder / "formats"
    pictures = {
        "slide": tifffile.imread(formats / "slide/CMU-1-Small-Region.svs")[1000:, 900:],
        "Landsat": tifffile.imread(formats / "geo/landsat7_6band.tif"),
        "satellite": tifffile.imread(formats / "geo/satellite_rpc.tif") / 4,
        "stained tissue": data.immunohistochemistry(),
        "deep field": data.hubble_deep_field()[..., 1],
        **{name: getattr(data, name)() for name in ("brick", "grass", "gravel")},
    }
    yield from ((name, *damage.detailed(picture, 0)) for name, picture in pictures.items())
    yield from ((name, *damage.lookalike(name, 0)) for name in damage.LOOKALIKES)


def restored(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return a file's pixels as (..., band, row, column), and what `restore` makes of them."""
    image = crfdask.open_image(path)
    before, axis = image.data.compute().astype(float), image.channel_axis
    before = before[..., None, :, :] if axis is None else np.moveaxis(before, axis, -3)
    preview = crfdask.Preview({"input": str(path), "steps": [{"operation": "restore"}]})
    planes = [preview.region(slice(None), slice(None), at) for at in np.ndindex(before.shape[:-3])]
    return before, np.reshape(planes, before.shape).astype(float)


def light_moved(path: Path) -> float:
    """Return the largest share by which any channel's sum changes."""
    before, after = (np.moveaxis(a, -3, 0).reshape(a.shape[-3], -1).sum(1) for a in restored(path))
    return float(np.abs(after / before - 1).max())


def removed_alike(path: Path) -> float:
    """Return the share of the variance that is removed from two planes alike."""
    before, after = restored(path)
    return float(np.cov((before - after).reshape(2, -1))[0, 1] / before.var())


def stars_halved(path: Path, witness: Path) -> float:
    """Return the share of the stars that another picture confirms which lose half their height."""

    def peaks(plane: np.ndarray) -> np.ndarray:
        is_clear = plane - ndimage.median_filter(plane, 7) > _LEAST_STAR
        return is_clear & (plane == ndimage.maximum_filter(plane, 3))

    (before,), (after,) = restored(path)
    stars = peaks(before) & ndimage.binary_dilation(peaks(read(witness)))
    sky = ndimage.median_filter(before, 7)
    return float(np.mean((after - sky)[stars] < (before - sky)[stars] / 2))


def _gain(image: np.ndarray, truth: np.ndarray, **options: str) -> float:
    axis = -1 if image.ndim == 3 else None
    return damage.gain(crfdask.restore(image, channel_axis=axis, **options), image, truth)


def _twelve(folder: Path) -> str:
    rows = []
    for name, image, truth in cases(folder):
        found = crfdask.diagnose(image, channel_axis=-1 if image.ndim == 3 else None)
        rows.append([name, _gain(image, truth), _gain(image, truth, insist="noise"), found.doubts])
    means = ["Mean", *(f"{np.mean([row[k] for row in rows]):+.1f}" for k in (1, 2)), ""]
    cells = [[n, f"{a:+.1f}", f"{b:+.1f}", "yes" if doubts else ""] for n, a, b, doubts in rows]
    return table(["Gain in dB", "No options", "`--insist noise`", "Unsure"], [*cells, means])


def _tuning_set(folder: Path) -> str:
    planes, rows = clean_planes(folder), []
    for sigma in (2, 8):
        gains = np.array([_gain(add_noise(x, sigma, n), x) for n, x in enumerate(planes)])
        cells = f"{gains.mean():+.1f}", np.sum(gains < -1), f"{gains.min():+.1f}"
        rows.append([f"σ = {sigma}", len(gains), *cells])
    return table(["The tuning crops", "Count", "Mean gain", "Below −1 dB", "Worst"], rows)


def _real_files(folder: Path) -> str:
    instruments, damaged = folder / "instruments", folder / "damaged"
    shares = {
        f"`{name}`: a channel's light moved, at most": light_moved(instruments / name)
        for name in ("sparse_photons.czi", "three_stains.lsm")
    }
    shares["`cell_sheet.czi`: variance removed from both planes alike"] = removed_alike(
        instruments / "cell_sheet.czi"
    )
    shares["`stars_k.tif`: confirmed stars that lose half their height"] = stars_halved(
        damaged / "stars_k.tif", damaged / "stars_h.tif"
    )
    return table(["Real file", "%"], [[name, f"{100 * x:.1f}"] for name, x in shares.items()])


def _mosaics(folder: Path) -> str:
    scores = []
    for seed, name in enumerate(COLOUR):
        image, clean = damage.mosaicked(read(folder / "colour" / f"{name}.png"), seed)
        random = np.random.default_rng(seed)
        hot = image + (random.random(image.shape) < 0.003) * random.uniform(40, 200, image.shape)
        scores.append([[damage.raw_psnr(f(x), clean) for f in _WAYS] for x in (image, hot)])
    names = "σ = 5", "and 0.3 % hot pixels"
    rows = [[n, *(f"{x:.2f}" for x in r)] for n, r in zip(names, np.mean(scores, 0), strict=True)]
    return table(["Four raw mosaics", "Input", "`restore`"], rows)


_WAYS = np.asarray, crfdask.restore


def measure(folder: Path) -> str:
    """Return all the tables."""
    return "\n".join(part(folder) for part in (_twelve, _tuning_set, _real_files, _mosaics))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=Path, required=True, help="the folder of test files")
    print(measure(parser.parse_args().images))
