"""Fine, regular texture, such as cloth. Its peaks in the spectrum can pass for a blur's ripples."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from crfdask.solver.operations.deblur.blind.frame import power

_BLOCK = 32
# In cycles per pixel. Edges have more power at the coarse frequencies than at the fine ones.
_COARSE, _FINE, _NOISY = (0.05, 0.11), 0.15, 0.3
_OVER_NOISE = 40  # Times the median power of noise, whose own highest peak is about 12.
_FAINTEST = 100  # The power of a wave of one grey level.


def textured_share(values: np.ndarray) -> float:
    """Return the share of a picture in which a fine wave is stronger than any coarse one."""
    blocks = sliding_window_view(values, (_BLOCK, _BLOCK))[:: _BLOCK // 2, :: _BLOCK // 2]
    taper = np.outer(*[np.hanning(_BLOCK + 2)[1:-1]] * 2)
    means = np.sum(blocks * taper, axis=(2, 3), keepdims=True) / taper.sum()
    powers = power(fft.rfft2((blocks - means) * taper)) / np.sum(taper**2)
    radius = np.hypot(fft.fftfreq(_BLOCK)[:, None], fft.rfftfreq(_BLOCK))
    coarse = powers[..., (radius > _COARSE[0]) & (radius < _COARSE[1])].max(axis=-1)
    noise = np.median(powers[..., radius > _NOISY], axis=-1)
    least = np.maximum(coarse, _OVER_NOISE * noise).clip(_FAINTEST)
    return float(np.mean(powers[..., radius > _FINE].max(axis=-1) > least))
