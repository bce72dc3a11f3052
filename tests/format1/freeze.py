"""Write ``frozen.zip``: what users of format 1 have on their disks, from synthetic pictures.

The archive was made once, by commit bfd0e59, and is never made again. This script needs that
commit's package, and the tests of this one:

    git archive bfd0e59 crfdask | tar -x -C OLD
    PYTHONPATH=OLD:. python tests/format1/freeze.py EMPTY_FOLDER
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import rasterio
import tifffile
from scipy import ndimage

import crfdask
from tests.freezing import MODIFIED_NS, freeze, picture

PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500000, 0, -10, 4200000)}
STEP = '[[steps]]\noperation = "{}"\npreset = "fast"\n'
DENOISE, INPAINT, DEBLUR = map(STEP.format, ("denoise", "inpaint", "deblur"))
JOBS = {
    "camera": ("camera.tif", "zarr", DENOISE),
    "stack": ("stack.tif", "zarr", f"zarr_format = 3\n{DENOISE}independent_channels = true\n"),
    "scene": ("scene.tif", "zarr", f'{INPAINT}missing = 0\n{DENOISE}noise = "noise.json"\n'),
    "heights": ("heights.tif", "zarr", f'zarr_format = 3\n{DEBLUR}psf = "disk:1"\nsigma = 0.5\n'),
    "scan": ("camera.tif", "tif", f'{INPAINT}mask = "mask.tif"\nmax_gap = 20\n'),
    "holes": ("heights.tif", "tif", f'{INPAINT}missing = "nan"\nsigma = 0.5\n'),
    "print": ("camera.tif", "png", f"{DENOISE}sigma = [6, 7, 8]\nstrength = 0.9\n"),
}


def write_inputs():
    rng = np.random.default_rng(1)
    grain = ndimage.gaussian_filter(rng.normal(0, 16, (96, 96)), 0.7)[..., None]
    ramp = np.add.outer(np.arange(96) * 0.6, 70.0 + 60 * (np.arange(96) > 70))
    camera = ramp[..., None] * [1, 0.9, 0.7] + grain + rng.normal(0, 1, (96, 96, 3))
    tifffile.imwrite("camera.tif", camera.round().astype("u1"), resolution=(600, 600))
    mask = np.zeros((96, 96), "u1")
    mask[10:90, 40:42] = 255
    tifffile.imwrite("mask.tif", mask)
    light = np.stack([picture((72, 264), seed) / 12 for seed in (2, 3)])
    names = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}, "PhysicalSizeX": 0.5}
    tifffile.imwrite("stack.tif", rng.poisson(light).astype("u2"), ome=True, metadata=names)
    scene = rng.normal(picture((96, 96), 4), 5).round().astype("u1")
    scene[12::20] = 0
    heights = rng.normal(picture((96, 96), 5), 0.5).round(1).astype("f4")
    heights[:6, :9] = heights[70:73, 50:54] = np.nan
    for name, pixels, nodata in (("scene", scene, None), ("heights", heights, np.nan)):
        options = {"dtype": pixels.dtype, "nodata": nodata, **PLACE}
        with rasterio.open(f"{name}.tif", "w", "GTiff", 96, 96, 1, **options) as file:
            file.write(pixels, 1)
    for path in Path().glob("*.tif"):
        os.utime(path, ns=(MODIFIED_NS, MODIFIED_NS))
    noise = crfdask.estimate_noise(rng.poisson(picture((256, 256), 6)))
    Path("noise.json").write_text(json.dumps(noise.to_dict()))


def main(folder):
    from crfdask.jobs.local import LocalCluster

    from crfdask.formats.store import Store

    os.chdir(folder)
    write_inputs()
    freeze(JOBS, __file__, Store, LocalCluster)


if __name__ == "__main__":
    main(sys.argv[1])
