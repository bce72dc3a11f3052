"""The sigma of Gaussian noise, from a median that edges and outliers hardly move."""

import numpy as np

MEDIAN_SIZE = 0.6745
"""The median of the absolute values of Gaussian noise, in sigmas."""
MEDIAN_SQUARE = 0.455
"""The median of their squares, in variances."""
_SIGMAS_PER_MEDIAN = 1.48


def robust_sigma(deviations: np.ndarray) -> float:
    """Return the sigma of some values about zero. NaN is left out, and no values give 0."""
    sizes = np.abs(deviations[~np.isnan(deviations)])
    return _SIGMAS_PER_MEDIAN * float(np.median(sizes, overwrite_input=True)) if sizes.size else 0.0
