"""Real pictures that scikit-image ships, so that these tests run on a bare clone."""

import numpy as np
from skimage import data


def grey(height=128, width=128):
    return data.camera()[60 : 60 + height, 150 : 150 + width].astype(float)


def colour(height=128, width=128):
    return data.astronaut()[40 : 40 + height, 150 : 150 + width].astype(float)


def noisy(clean, sigma, seed=0):
    return clean + sigma * np.random.default_rng(seed).standard_normal(clean.shape)


def scattered(shape, kept, seed=0):
    return np.random.default_rng(seed).random(shape) >= kept


def rms(first, second):
    return float(np.sqrt(np.mean((np.asarray(first, float) - second) ** 2)))


def psnr(result, clean):
    return 20 * np.log10(255 / rms(np.clip(result, 0, 255), clean))
