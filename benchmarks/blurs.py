"""Seeded blur, and how it is scored. Pictures are on a scale of 0 to 255.

A blurred picture keeps only what a camera would see: its edges hold light from outside the frame.
"""

import numpy as np
from scipy import fft, ndimage, signal, special
from skimage.registration import phase_cross_correlation

CASES = ("soft", "defocus", "trail", "tilted")
MARGIN = 20


def kernel(case):
    """soft: a Gaussian of 1.8 by 1.1 px. defocus: a disk of radius 4. trail: 13 px of motion."""
    rows, columns = (np.indices((17 * 8, 17 * 8)) + 0.5) / 8 - 8.5
    along, across = columns * 0.866 - rows * 0.5, columns * 0.5 + rows * 0.866
    fine = {
        "soft": np.exp(-0.5 * ((along / 1.8) ** 2 + (across / 1.1) ** 2)),
        "defocus": np.hypot(rows, columns) <= 4,
        "trail": (np.abs(along) <= 6.5) & (np.abs(across) <= 0.5),
    }[case]
    weights = fine.reshape(17, 8, 17, 8).mean(axis=(1, 3))
    return weights / weights.sum()


def blurred(picture, case, seed):
    """The blurred picture under noise of sigma 2, and the sharp one, each less a rim of 8 px.

    `tilted` does not lie flat: it is sharp on the left, and a Gaussian of 2.5 px on the right.
    """
    picture = np.asarray(picture, float)
    if case == "tilted":
        steps = np.linspace(0, 2.5, 11)
        place = np.linspace(0, 10, picture.shape[1])
        seen = sum(
            ndimage.gaussian_filter(picture, s) * np.maximum(1 - abs(place - i), 0)
            for i, s in enumerate(steps)
        )
    else:
        seen = ndimage.convolve(picture, kernel(case))
    seen = seen + np.random.default_rng([seed, 600]).normal(0, 2, seen.shape)
    return seen[8:-8, 8:-8], picture[8:-8, 8:-8]


def aligned_psnr(result, sharp):
    """PSNR inside a margin, after the best shift: no method can know where a blur's centre was."""
    inner = (slice(MARGIN, -MARGIN),) * 2
    result = np.asarray(result, float)
    shift = phase_cross_correlation(
        sharp[inner], result[inner], upsample_factor=8, normalization=None
    )[0]
    moved = ndimage.shift(result, shift, order=3, mode="nearest")
    return 10 * np.log10(255**2 / np.mean((moved.clip(0, 255) - sharp)[inner] ** 2))


def widefield_psf(
    shape=(31, 63, 63), na=1.4, index=1.515, wavelength=0.52, pixel=0.1, step=0.25, spherical=0
):
    """A widefield microscope's scalar PSF. Lengths are in µm, and the aberration in radians."""
    angle = (np.arange(200) + 0.5) / 200 * np.arcsin(na / index)
    k, radii = 2 * np.pi * index / wavelength, np.arange(0, max(shape[1:]), 0.25)
    depth = (np.arange(shape[0]) - shape[0] // 2) * step
    rings = (
        special.j0(k * pixel * np.outer(np.sin(angle), radii))
        * (np.sqrt(np.cos(angle)) * np.sin(angle))[:, None]
    )
    pupil = (np.sin(angle) * index / na) ** 2
    phase = k * np.outer(depth, np.cos(angle)) + spherical * (6 * pupil**2 - 6 * pupil + 1)
    profile = np.abs(np.exp(1j * phase) @ rings) ** 2
    distance = np.hypot(*(np.indices(shape[1:]) - np.array(shape[1:])[:, None, None] // 2))
    psf = np.stack([np.interp(distance, radii, line) for line in profile])
    return psf / psf.sum()


def widefield(seed, peak, psf=None, shape=(32, 96, 96)):
    """Photon counts (Z, Y, X) of nuclei, fibres and points over 5, and the true light.

    `peak` is the count in the brightest voxel, before noise. The specimen goes on past the sides.
    """
    rng = np.random.default_rng([seed, 700])
    wide = (shape[0], shape[1] + 64, shape[2] + 64)

    def field(width):
        values = ndimage.gaussian_filter(
            rng.normal(size=wide), (width / 2.5, width, width), mode="wrap"
        )
        return values / values.std()

    light = (field(10) > 1.2) * np.maximum(1 + 0.5 * field(2), 0)
    light += 4 * (np.hypot(field(12), field(12)) < 0.1) + 60 * (rng.random(wide) < 1e-4)
    light[:5] = light[-5:] = 0
    light = ndimage.gaussian_filter(light, (0.6, 0.9, 0.9))
    seen = signal.fftconvolve(light, widefield_psf() if psf is None else psf, "same").clip(0)
    light, seen = (
        5 + a[:, 32:-32, 32:-32] * peak / seen[:, 32:-32, 32:-32].max() for a in (light, seen)
    )
    return rng.poisson(seen).astype(np.float32), light


def richardson_lucy(counts, psf, iterations):
    """The field's baseline, on a mirrored volume. Yields the estimate after each iteration."""
    pads = [(min(n // 2, 16),) * 2 for n in psf.shape]
    data = np.pad(counts, pads, "reflect").astype(np.float32)
    spread = np.zeros(data.shape, np.float32)
    spread[np.ix_(*(np.arange(n) - n // 2 for n in psf.shape))] = psf / psf.sum()
    response, x = fft.rfftn(spread), np.full_like(data, data.mean())
    for _ in range(iterations):
        ratio = data / np.maximum(fft.irfftn(fft.rfftn(x) * response, x.shape), 1e-6)
        x = x * fft.irfftn(fft.rfftn(ratio) * response.conj(), x.shape)
        yield x[tuple(slice(a, -b or None) for a, b in pads)]
