"""Find dust in a film scanner's infrared, to which dyes are nearly clear and dust is not."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from crfdask.solver.noise.whitening import box_mean
from crfdask.stored import stored

_WIDEST = 61
_LEAST_DIMMING = 0.07  # Dust that is not to be doubted even on an edge of the ghost.
_BROAD, _BROAD_MISFIT = 9, 0.4  # Pixels, and the share of such a ghost that may be left.
_EDGE = 0.2  # The share of its depth down to which a speck is followed.
_CALM = 3  # The radius in which the level of clean film is averaged.
# For each ring that a mask may gain, in spreads of its surroundings: the least shadow, and the
# least contrast of the dust. In busier places a wider gap costs more than the shadow does.
_SHADOWS = ((0.8, 1.5), (1.1, 2.5), (1.1, 2.5), (1.1, 2.5))
_RINGS = len(_SHADOWS)
_SHADOW_SHARE = 0.04  # Of the dust's contrast. Less is the soft edge of any speck.
_MOST_BANDS = 4


@stored("Infrared")
@dataclass(frozen=True)
class Infrared:
    """How the infrared of clean film follows the picture. All is in logarithms.

    Attributes
    ----------
    shift : tuple of int
        The rows and columns by which it must move to lie on the picture.
    ghost : tuple of float
        The weight in it of each of `ghost_terms`.
    usual, sigma : float
        How far clean film lies below the brightest film nearby, and its spread.
    limits : tuple of float
        The dimming from which there is dust, for single pixels and for means of 3 × 3. Without
        them there is one limit, of at least `_LEAST_DIMMING`.
    misfit : float
        The share of a step in the ghost that may be left of it.
    """

    shift: tuple[int, int]
    ghost: tuple[float, ...]
    clear: float
    usual: float = 0.0
    sigma: float = 0.0
    limits: tuple[float, ...] = ()
    misfit: float = 0.0

    def dimming(self, picture: np.ndarray, infrared: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return how much darker each pixel is than clean film, the ghost's steps, and the ghost.

        The picture is in 0..255.
        """
        light = ndimage.shift(log_shares(infrared, self.clear), self.shift, order=0, mode="nearest")
        ghost = light.copy()
        for weight, term in zip(self.ghost, ghost_terms(picture), strict=True):
            light -= np.float32(weight) * term
        smooth, steps = box_mean(light, 1), ndimage.morphological_gradient(ghost - light, 5)
        # Bright noise would lift the level of clean film by more than weak dust dims it.
        clean = ndimage.grey_closing(box_mean(smooth, _CALM) if self.limits else smooth, _WIDEST)
        return clean - (3 * light + smooth) / 4 - np.float32(self.usual), steps, ghost - light

    def dust(self, picture: np.ndarray, infrared: np.ndarray, sensitivity: float) -> np.ndarray:
        """Return a mask of the dust, with its soft edge."""
        dimming, steps, ghost = self.dimming(picture, infrared)
        if not self.limits:
            limit = max(6 * self.sigma, _LEAST_DIMMING) / sensitivity
            edge = np.maximum(limit / 2, _EDGE * ndimage.maximum_filter(dimming, 5))
            return ndimage.maximum_filter(dimming > limit, 5) & (dimming > np.minimum(edge, limit))
        # Along two edges the shift has left no infrared.
        dimming *= ndimage.shift(np.ones(dimming.shape, np.uint8), self.shift, order=0)
        # The ghost is fitted on fine detail, and may be off over a broad patch of a rare colour.
        depth = ndimage.grey_closing(ghost, _WIDEST) - ndimage.grey_closing(ghost, _BROAD)
        doubt = np.minimum(np.maximum(self.misfit * steps, _BROAD_MISFIT * depth), _LEAST_DIMMING)
        fine, coarse = (np.hypot(limit, doubt) / sensitivity for limit in self.limits)
        sharp, smooth = _with_edge(dimming, fine), box_mean(dimming, 1)
        smooth[[0, -1]] = smooth[:, [0, -1]] = 0  # Means at the edge have more noise.
        faint = _with_edge(smooth, coarse) & ~ndimage.maximum_filter(sharp, 5)
        # What only the means show must not hang on the blur of what single pixels do.
        faint &= ndimage.maximum_filter(faint & (smooth > coarse), 5)
        return _with_shadow(sharp | faint, picture.mean(axis=0))


def _with_edge(dimming: np.ndarray, limit: float | np.ndarray) -> np.ndarray:
    """Return what passes a limit, and its edge down to a share of the deepest nearby."""
    edge = np.maximum(limit / 2, _EDGE * ndimage.maximum_filter(dimming, 7))
    edge = np.minimum(edge, np.maximum(limit, _LEAST_DIMMING))
    return np.asarray(ndimage.maximum_filter(dimming > limit, 5) & (dimming > edge))


def _with_shadow(mask: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Widen a mask where the picture still shows the dust, lest the fill draw that in.

    Infrared has another focus, and seldom lies on the picture to the pixel everywhere.
    """
    if not mask.any():
        return mask

    def mean(values: np.ndarray, among: np.ndarray, radius: int) -> np.ndarray:
        share = box_mean(among.astype(np.float32), radius)
        return box_mean(values * among, radius) / np.maximum(share, np.float32(1e-3))

    is_clean = ~ndimage.maximum_filter(mask, 2 * _RINGS - 1)
    ground = mean(light, is_clean, 2 * _RINGS)
    spread = np.sqrt(np.maximum(mean(light**2, is_clean, 2 * _RINGS) - ground**2, 1))
    contrast = mean(light - ground, mask, _RINGS + 1)
    contrast *= ndimage.maximum_filter(is_clean, 4 * _RINGS + 1) / spread
    shade = (light - ground) * np.sign(contrast) / spread
    front, contrast = mask, np.abs(contrast)
    for shadow, least in _SHADOWS:
        ring = ndimage.binary_dilation(mask) & ~mask
        shows = mean(shade, ring, 2) > np.maximum(shadow, _SHADOW_SHARE * contrast)
        front = ring & shows & (contrast > least) & ndimage.binary_dilation(front)
        mask = mask | front
    return mask


def log_shares(infrared: np.ndarray, clear: float) -> np.ndarray:
    """Return the logarithm of the infrared over that of clear film."""
    shares = np.nan_to_num(infrared.astype(np.float32) / np.float32(clear), nan=1)
    return np.log(shares.clip(0.02, 100))


def ghost_terms(picture: np.ndarray) -> list[np.ndarray]:
    """Dyes add their densities, but the picture may have been given any tone curve since."""
    bands = picture[:_MOST_BANDS].clip(0, 300) / np.float32(255)
    terms = [term for band in bands for term in (band, np.log(band + np.float32(0.03)))]
    return terms + [box_mean(term, 1) for term in terms]  # Infrared is seldom as sharp.
