"""Every method under test, served from a process of its own: one JSON request per line.

Each takes a picture in 0..255 and runs on one thread. Peers are imported only where they are used,
since they live in another environment than crfdask.
"""

from __future__ import annotations

import json
import sys
import time

import numpy as np


def crfdask(image, operation, **options):
    import crfdask

    axis = -1 if image.ndim == 3 and "stack_axis" not in options else None
    return getattr(crfdask, operation)(image, channel_axis=axis, workers=1, **options)


def bm3d(image, sigma):
    import bm3d

    return 255 * bm3d.bm3d(image / 255, sigma / 255)


def bm4d(image, sigma):
    import bm4d

    return 255 * bm4d.bm4d(np.moveaxis(image, 0, -1) / 255, sigma / 255).transpose(2, 0, 1)


def bm3d_deblurring(image, psf, sigma):
    import bm3d

    return 255 * np.squeeze(bm3d.bm3d_deblurring(image[..., None] / 255, sigma / 255, psf))


def _vapoursynth(image, restore):
    import vapoursynth

    core = vapoursynth.core
    core.num_threads = 1

    def paint(n, f):
        frame = f.copy()
        np.asarray(frame[0])[:] = image / 255
        return frame

    height, width = image.shape
    blank = core.std.BlankClip(width=width, height=height, format=vapoursynth.GRAYS, length=1)
    clip = restore(core, core.std.ModifyFrame(blank, blank, paint))
    return 255 * np.array(clip.get_frame(0)[0])


def vapoursynth_bm3d(image, step, sigma=25, **other_damage):
    def restore(core, clip):
        basic = core.bm3dcpu.BM3D(clip, sigma=1.5 * sigma, block_step=step)
        return core.bm3dcpu.BM3D(clip, ref=basic, sigma=1.2 * sigma, block_step=step)

    return _vapoursynth(image, restore)


def vapoursynth_wnnm(image, sigma):
    # Its σ has a scale of its own; these settings gave it the best result in a small search.
    options = {"block_step": 4, "group_size": 32, "bm_range": 16}

    def restore(core, clip):
        basic = core.wnnm.WNNM(clip, sigma=1.8 * sigma, **options)
        return core.wnnm.WNNM(clip, rclip=basic, sigma=1.7 * sigma, **options)

    return _vapoursynth(image, restore)


def skimage_nl_means(image, sigma):
    from skimage.restoration import denoise_nl_means

    return denoise_nl_means(image, patch_size=5, patch_distance=10, h=0.6 * sigma, sigma=sigma)


def _bytes(image):
    return np.clip(image.round(), 0, 255).astype(np.uint8)


def opencv_nl_means(image, sigma):
    import cv2

    cv2.setNumThreads(1)
    return cv2.fastNlMeansDenoising(_bytes(image), None, sigma, 7, 21)


def opencv_fsr(image, missing):
    import cv2

    cv2.setNumThreads(1)
    out = np.empty(image.shape, np.uint8)
    cv2.xphoto.inpaint(_bytes(image), _bytes(~missing * 255.0), out, cv2.xphoto.INPAINT_FSR_FAST)
    return out


def gdal_fill(image, missing):
    from rasterio.fill import fillnodata

    return fillnodata(image.astype(np.float32), (~missing).astype(np.uint8))


def algotom(image, name, size):
    from algotom.prep import removal

    method = getattr(removal, f"remove_stripe_based_{name}")
    options = {"normalization": {"sigma": size}, "wavelet_fft": {"level": size, "size": 1}}
    return method(image.astype(np.float32), **options.get(name, {"size": size}))


def pyvsnr(image, level, length, degrees):
    from pyvsnr import vsnr2d

    gabor = {"name": "Gabor", "noise_level": level, "sigma": (1, length), "theta": degrees}
    scaled = np.clip(image / 255, 1e-3, None).astype(np.float32)
    return 255 * np.squeeze(vsnr2d(scaled, [gabor], algo="numpy", norm=False))


def astroscrappy(image, **options):
    from astroscrappy import detect_cosmics

    return detect_cosmics(image.astype(np.float32), satlevel=np.inf, **options)[1]


def main() -> None:
    """Answer each request with the CPU seconds that it took."""
    for line in sys.stdin:
        request = json.loads(line)
        with np.load(request["arrays"]) as stored:
            arrays = dict(stored)
        start = time.process_time()
        result = globals()[request["method"]](**arrays, **request["options"])
        seconds = time.process_time() - start
        np.save(request["result"], result)
        print(f"seconds {seconds}", flush=True)


if __name__ == "__main__":
    main()
