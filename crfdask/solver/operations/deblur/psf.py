"""Point spread functions, from arrays and from names."""

import math
import os

import numpy as np

from crfdask.errors import InputError
from crfdask.stored import as_tuples

_FORMS = {"gaussian": "gaussian:SIGMA", "disk": "disk:RADIUS", "motion": "motion:LENGTH,ANGLE"}
MICROSCOPES = ("widefield", "confocal")
NO_PSF = "none"
"""Stands for a channel that is left as it is."""
AUTO = "auto"
"""Stands for a PSF that is estimated from the image."""
_LARGEST_SIDE = 511
LARGEST_VOLUME = 2048**2
_SUBSAMPLES = 16


def form_of(psf: object) -> str | None:
    """Return the first word of a name such as ``gaussian:1.6``."""
    return psf.partition(":")[0].strip().lower() if isinstance(psf, str) else None


def is_psf_file(psf: object) -> bool:
    """Tell a file, ``beads:FILE`` or a list with one of those from an array or a name."""
    if isinstance(psf, list | tuple):
        return any(isinstance(one, str | os.PathLike) and is_psf_file(one) for one in psf)
    is_name = form_of(psf) in (*_FORMS, *MICROSCOPES, NO_PSF, AUTO)
    return isinstance(psf, str | os.PathLike) and not is_name


def checked_psf(psf: np.typing.ArrayLike) -> tuple:
    """Return a PSF, given as an array or a name, as rows of weights or as planes of them."""
    psf = _named(psf) if isinstance(psf, str) else psf
    try:
        weights = np.asarray(psf)
    except ValueError:
        raise InputError("psf has rows or planes of different lengths. Pad them with 0.") from None
    if weights.dtype.kind not in "biuf" or weights.ndim not in (2, 3) or not weights.size:
        raise InputError(
            "psf must be a 2-D or 3-D array of real numbers, an image file, or a name such as "
            "gaussian:1.6, disk:3 or motion:9,30."
        )
    weights = weights.astype(float)
    if not np.isfinite(weights).all():
        raise InputError("psf holds NaN or infinite values. Replace them with 0.")
    if not weights.any():
        raise InputError("psf is all zeros. Give a bright spot or trail on a dark background.")
    if weights.sum() <= 1e-6 * np.abs(weights).sum():
        raise InputError("psf does not sum to a positive number, so it is no blur. Check its sign.")
    return as_tuples(weights)


def _named(name: str) -> np.ndarray:
    kind, _, rest = (part.strip() for part in name.lower().partition(":"))
    if kind not in _FORMS:
        raise InputError(f"psf {name!r} is not one of {', '.join(_FORMS.values())}.")
    try:
        size, *others = (float(part) for part in rest.split(","))
    except ValueError:
        size, others = math.nan, []
    if kind == "gaussian" and len(others) == 2:
        sides = [_named(f"gaussian:{sigma}").sum(axis=0) for sigma in (size, *others)]
        if math.prod(map(len, sides)) > LARGEST_VOLUME:
            raise InputError(f"psf {name!r} is too large. Give its sizes in planes and pixels.")
        return np.einsum("z,y,x->zyx", *sides)
    if not (size > 0 and math.isfinite(size + sum(others))) or len(others) > (kind == "motion"):
        form = _FORMS[kind] + " or gaussian:Z,Y,X" * (kind == "gaussian")
        raise InputError(f"Write psf {name!r} as {form}, with a size above 0 in pixels.")
    radius = math.ceil({"gaussian": 4 * size, "disk": size - 0.5, "motion": (size - 1) / 2}[kind])
    if 2 * radius + 1 > _LARGEST_SIDE:
        raise InputError(f"psf {name!r} is over {_LARGEST_SIDE} px wide. Give its size in pixels.")
    if kind == "gaussian":
        side = np.exp(-0.5 * (np.arange(-radius, radius + 1) / size) ** 2)
        return np.outer(side, side)
    return _disk(size, radius) if kind == "disk" else _motion(size, sum(others), radius)


def _disk(size: float, radius: int) -> np.ndarray:
    """Weigh each pixel by the share of it that the disk covers."""
    side = 2 * radius + 1
    fine = (np.arange(side * _SUBSAMPLES) + 0.5) / _SUBSAMPLES - side / 2
    covered = np.hypot(fine[:, None], fine) <= max(size, 0.5)
    return covered.reshape(side, _SUBSAMPLES, side, _SUBSAMPLES).mean(axis=(1, 3))


def _motion(length: float, degrees: float, radius: int) -> np.ndarray:
    """Draw a line one pixel wide, turned anticlockwise from the horizontal as displayed."""
    rows, columns = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    cosine, sine = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    along, across = columns * cosine - rows * sine, columns * sine + rows * cosine
    past_end = np.maximum(np.abs(along) - max(length - 1, 0) / 2, 0)
    return np.maximum(1 - np.hypot(past_end, across), 0).round(12)
