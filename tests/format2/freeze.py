"""Write ``frozen.zip``: what users of format 2 have on their disks, from synthetic pictures.

The archive was made once, by commit 1cbecd8, and is never made again. This script needs that
commit's package, and the tests of this one:

    git archive 1cbecd8 crfdask | tar -x -C OLD
    PYTHONPATH=OLD:. python tests/format2/freeze.py EMPTY_FOLDER
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage

import crfdask
from tests.freezing import MODIFIED_NS, freeze, picture

RESTORE = '[[steps]]\noperation = "restore"\npreset = "fast"\n'
JOBS = {
    "stripes": ("stripes.tif", "zarr", RESTORE),
    "banding": ("banding.tif", "tif", f'{RESTORE}fix = ["stripes"]\n'),
    "spots": ("spots.tif", "zarr", f"zarr_format = 3\n{RESTORE}"),
    "film": ("film.tif", "tif", f'alpha = "infrared"\n{RESTORE}'),
    "stack": ("stack.tif", "zarr", RESTORE),
    "radar": ("radar.tif", "zarr", f"zarr_format = 3\n{RESTORE}"),
    "photo": ("photo.jpg", "zarr", RESTORE),
    "reuse": ("photo.jpg", "tif", f'{RESTORE}noise = "noise.json"\n'),
    "slide": ("slide.tif", "tif", f'compression = "jpeg"\n{RESTORE}'),
}
# The stored keys that each job is there for. All must be in its recipe, and not empty or zero.
FOUND = {
    "stripes": {"Destriping", "offsets", "gains", "drift", "Denoising"},
    "banding": {"Destriping", "by_row", "period"},
    "spots": {"Despotting", "least_scores", "columns", "Denoising"},
    "film": {"Dusting", "Infrared", "shift", "Denoising"},
    "stack": {"Denoising", "axis", "Despotting", "pixels"},
    "radar": {"Despeckling", "speckle", "looks"},
    "photo": {"hidden", "blotches", "blotch_sigmas"},
    "reuse": {"hidden", "blotches", "blotch_sigmas"},
    "slide": {"Denoising", "blanks"},
}
BAD_COLUMN = 37
GLASS = np.s_[:, 128:]  # Of the slide.


def filled_keys(value):
    """Return the kinds in a stored value, and the keys under which something stands."""
    if isinstance(value, list):
        return set().union(*map(filled_keys, value))
    if not isinstance(value, dict):
        return set()
    own = {
        key
        for key, item in value.items()
        if key == "axis" or (any(item) if isinstance(item, list) else item)
    }
    return {value.get("kind"), *own} | filled_keys(list(value.values()))


def check_found(name, summary):
    assert FOUND[name] <= filled_keys(summary["recipe"]), (name, summary["measured"])


def save(name, pixels, **options):
    pixels = pixels.round().clip(0, 255).astype("u1") if pixels.dtype == float else pixels
    tifffile.imwrite(name, pixels, **options)


def colours(shape, seed):
    return picture(shape, seed)[..., None] * [1, 0.9, 0.7] + 20


def write_detectors(rng):
    shape = (256, 128)
    drift = ndimage.gaussian_filter1d(rng.normal(size=shape), 40, axis=0, mode="wrap")
    stripes = picture(shape, 1) * rng.normal(1, 0.06, 128) + rng.normal(0, 8, 128)
    save("stripes.tif", rng.normal(stripes + 7 * drift / drift.std(), 2))
    turn = np.arange(128)[:, None] % 8
    save("banding.tif", rng.normal(picture((128, 96), 2) + rng.normal(0, 5, 8)[turn], 2))
    spots = rng.normal(picture((96, 96), 3), 3)
    spots[rng.random(spots.shape) < 0.004] = spots[:, BAD_COLUMN] = 250
    save("spots.tif", spots)
    light = [picture((72, 56), 4) / 4 * (1 + plane / 30) for plane in range(8)]
    stack = rng.poisson(light).astype("u2")
    stack[:, [9, 30, 68], [40, 12, 25]] += 300
    save("stack.tif", stack, ome=True, metadata={"axes": "ZYX", "PhysicalSizeZ": 0.5})
    fields = np.kron(rng.uniform(40, 200, (2, 2)), np.ones((48, 48)))
    save("radar.tif", (fields * rng.gamma(3, 1 / 3, fields.shape)).round().astype("f4"))


def write_pictures(rng):
    clean, clear = colours((96, 96), 5), np.ones((96, 96))
    for row, column in rng.integers(6, 88, (14, 2)):
        clear[row : row + 3, column : column + 3] = 0.2
    infrared = 200 * np.roll(clear * (clean[..., 0] / 255) ** 0.12, (2, -1), (0, 1))
    film = np.dstack([rng.normal(clean * clear[..., None], 3), rng.normal(infrared, 1)])
    save("film.tif", film, photometric="rgb", extrasamples=["unspecified"])
    photo = rng.normal(colours((128, 128), 6), 4).round().astype("u1")
    Image.fromarray(photo).save("photo.jpg", quality=60)
    slide = (66 + 0.4 * picture((96, 320), 7))[..., None] * [1, 0.7, 1.2] + 20
    slide[GLASS] = 238
    slide = np.random.default_rng(2).normal(slide, 2).round().clip(0, 255).astype("u1")
    smoothed, solved = (
        crfdask.denoise(slide, channel_axis=-1, preset="fast", smooth_blanks=blanks)
        for blanks in ("glass", "none")
    )
    assert (smoothed != solved)[GLASS].any(), "no glass was found"
    with tifffile.TiffWriter("slide.tif") as file:
        for level in range(2):
            size = {"resolution": (40_000 >> level,) * 2, "resolutionunit": "centimeter"}
            pixels = slide[:: 1 << level, :: 1 << level]
            file.write(pixels, tile=(32, 32), subfiletype=level, metadata=None, **size)


def write_inputs():
    rng = np.random.default_rng(2)
    write_detectors(rng)
    write_pictures(rng)
    for path in Path().iterdir():
        os.utime(path, ns=(MODIFIED_NS, MODIFIED_NS))
    noise = crfdask.estimate_noise(np.asarray(Image.open("photo.jpg")), channel_axis=-1)
    Path("noise.json").write_text(json.dumps(noise.to_dict()))
    Path("noise.txt").write_text(noise.describe(), encoding="utf-8")
    damaged = tifffile.imread("stripes.tif")
    damaged[rng.random(damaged.shape) < 0.004] = 255
    diagnosis = crfdask.diagnose(damaged)
    assert diagnosis.found == ("stripes", "spots", "noise"), diagnosis
    Path("diagnosis.json").write_text(json.dumps(diagnosis.to_dict()))
    Path("diagnosis.txt").write_text(str(diagnosis), encoding="utf-8")


def main(folder):
    from crfdask.formats.store.writer import Store
    from crfdask.jobs.cluster.local import LocalCluster

    os.chdir(folder)
    write_inputs()
    freeze(JOBS, __file__, Store, LocalCluster, check_found)


if __name__ == "__main__":
    main(sys.argv[1])
