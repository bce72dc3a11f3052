"""Small noisy pictures, and one quick run of the command line on them."""

import numpy as np
from skimage import data

from tests.jobs.support import invoke

QUICK = ["--preset", "fast", "--sigma", "10", "--halo", "8"]


def clean(index=0, shape=(96, 128)):
    return (
        data.camera()[60 + 23 * index :, 150:][: shape[0], : shape[1]].clip(30, 220).astype(float)
    )


def noisy(index=0, shape=(96, 128), sigma=10):
    noise = np.random.default_rng(index).normal(0, sigma, shape)
    return (clean(index, shape) + noise).clip(1, 254).astype(np.uint8)


def bands(count):
    return np.stack([noisy(index) for index in range(count)], axis=-1)


def is_restored(pixels, index=0):
    """Tell whether this is that picture, with less noise."""
    return np.sqrt(np.mean((pixels - clean(index, pixels.shape)) ** 2)) < 8.5


def denoise(source, out, *options, status=0):
    """Return what the command says."""
    result = invoke("denoise", source, out, *QUICK, *options)
    assert result.exit_code == status, result.stderr
    return result.stderr
