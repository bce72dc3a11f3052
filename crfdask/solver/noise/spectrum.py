"""Tell noise from picture in the spectrum of a plane's flattest blocks.

Even those hold some picture. Three things give it away: its power keeps rising towards coarse
frequencies, where that of noise levels off; it is stronger in some blocks than in others; and it
moves the blocks' means. A slope here is the log of the ratio of a ring's power to the next one's.
"""

from dataclasses import dataclass

import numpy as np

from crfdask.solver.noise.blocks import BlockGrid
from crfdask.solver.noise.flat import RING, RINGS, busyness, calm_blocks, ring_errors, ring_means
from crfdask.solver.noise.model import BLOCK
from crfdask.solver.noise.robust import MEDIAN_SIZE

_ODD = np.indices((BLOCK, BLOCK)).sum(axis=0).ravel() % 2 == 1
# Beside picture, the noise's slope is taken for at most this share of the steepest finer one.
_FLATTENING = 0.6
# Unevenness times the coarsest slope squared, at which half of the slope is taken for picture.
_HALF_PICTURE = 0.42
_UNEVEN = 0.17  # The same, for unevenness alone.
_TEXTURE_TAIL = np.array([0, 0, 0.35, 0.1, 0.035])  # A texture's power, over its second ring's.
_WHITE_WITHIN = 0.3  # The log of a ratio of powers.
# Colour differences hold little picture, so too much costs less than too little.
_COLOUR_MARGIN = 1.3
# JPEG and a camera's own noise reduction take more from flat areas than from the rest.
_PROCESSED_MARGIN = 0.7
# Ratios of powers in a camera's noise: the brightness's second ring to the colours' first, and
# each of the brightness's coarsest rings to the next.
_BRIGHTNESS_PER_COLOUR, _COARSEST_RISE = 2.0, 1.6


@dataclass(frozen=True)
class CalmSpectrum:
    """What the flattest blocks of a plane show.

    Attributes
    ----------
    power : ndarray
        The mean square of each coefficient.
    rings, errors : ndarray
        Its mean over each ring, and the relative standard error of that.
    coarse, middle, fine : float
        The `_unevenness` at these frequencies. Pure Gaussian noise has 0.
    bump : float
        The deviation of the blocks' means from their neighbours', over that of the first ring.
    detail : float
        The middle ring's power over all blocks, in units of the finest ring's here.
    """

    power: np.ndarray
    rings: np.ndarray
    errors: np.ndarray
    coarse: float
    middle: float
    fine: float
    bump: float
    detail: float

    @property
    def slopes(self) -> np.ndarray:
        """From the coarsest pair of rings to the finest."""
        return -np.diff(np.log(self.rings))

    @property
    def doubt(self) -> float:
        """From 0, if the blocks behave like pure noise, to 1 if they surely hold some picture."""
        uneven, bumpy = _ramp(self.coarse, 0.03, 0.12), _ramp(self.bump, 1.8, 2.3)
        # A slight rise towards coarse frequencies is nearly always picture.
        return max(uneven, bumpy, 1 - _ramp(self.rings[1] / self.rings[4], 1.8, 3))

    @property
    def texture(self) -> float:
        """Above 1 if the blocks hold little but picture at middle frequencies."""
        # Mere shading steepens the first slope alone.
        slope = np.clip(self.slopes[0], 0, max(self.slopes[1] + 0.35, 0))
        return float(self.middle * slope**2 / _HALF_PICTURE)

    @property
    def is_level(self) -> bool:
        """Whether the finer half of the frequencies all have about the same power."""
        return bool(self.rings[2] < 1.5 * self.rings[4])


def _ramp(value: float, start: float, stop: float) -> float:
    return float(np.clip((value - start) / (stop - start), 0, 1))


def _noise_share(texture: float) -> float:
    return 1 / (1 + texture**4)


def measure_spectrum(
    coefficients: np.ndarray,
    level: np.ndarray,
    usable: np.ndarray,
    grid: BlockGrid,
    share: float,
    guide: np.ndarray | None = None,
) -> CalmSpectrum:
    """Measure at least a share of the usable blocks, given the noise's relative level in each.

    ``guide`` holds the coefficients of another plane that must be flat there too.
    """
    energy = ring_means(coefficients**2) / level
    detail = energy[2, usable].mean()
    if guide is not None:
        energy += ring_means(guide**2) / level
    calm = calm_blocks(np.flatnonzero(usable), busyness(energy, grid), energy, grid, share, 40)
    power = coefficients[:, calm] ** 2 / level[calm]
    power += 1e-9 * power[1:].mean() + 1e-30
    mean = power.mean(axis=1)
    rings = ring_means(mean)
    bumps = np.abs(coefficients[0] - grid.around(coefficients[0]))[calm] / np.sqrt(level[calm])
    bump = float(np.median(bumps) / (MEDIAN_SIZE * np.sqrt(9 / 8 * rings[0])))
    coarse, middle, fine = (_unevenness(power / mean[:, None], first) for first in (0, 1, 3))
    errors = ring_errors(len(calm), grid)
    return CalmSpectrum(mean, rings, errors, coarse, middle, fine, bump, float(detail / rings[4]))


def _unevenness(power: np.ndarray, ring: int) -> float:
    """Return the covariance of the log powers of two halves of this ring and the next."""
    pair = np.concatenate(RINGS[ring : ring + 2])
    halves = pair[_ODD[pair]], pair[~_ODD[pair]]
    odd, even = (np.log(power[half].mean(axis=0) + 1e-3) for half in halves)
    return max(float(np.mean((odd - odd.mean()) * (even - even.mean()))), 0)


def plausible_rings(observed: CalmSpectrum) -> np.ndarray:
    """Return the most power in each ring that has the shape of noise."""
    slopes, doubt = observed.slopes, observed.doubt
    levels_off = slopes[0] > slopes[1] > max(slopes[2], 1.4 * slopes[3]) and slopes[3] < 0.5
    if levels_off and doubt > 0.5 and slopes[2] > 1.2 * slopes[3] - 2 * observed.errors[3]:
        # White noise under texture, of which a little reaches even the finest ring.
        return np.full(
            len(RINGS), observed.rings[4] * np.clip(1 - 0.6 * np.expm1(slopes[3]), 0.6, 1)
        )
    rings = _flattened(observed.rings, doubt)
    for _ in range(2):  # What is picture in the second ring reaches into the finer ones.
        picture = 1.3 * max(0.75 * observed.rings[1] - rings[1], 0)
        rest = np.maximum(observed.rings - picture * _TEXTURE_TAIL, 0.4 * observed.rings)
        rings = _flattened(rest, doubt)
    return np.full(len(RINGS), _white_power(rings)) if _is_white(rings, observed) else rings


def _flattened(rings: np.ndarray, doubt: float) -> np.ndarray:
    """Make the rings level off towards coarse frequencies, as far as they are in doubt."""
    slopes = -np.diff(np.log(rings))
    capped = slopes.copy()
    for ring in (2, 1, 0):
        capped[ring] = min(slopes[ring], _FLATTENING * max(capped[ring + 1 :].max(), 0))
    slopes += doubt * (capped - slopes)
    return rings[4] * np.exp(np.r_[np.cumsum(slopes[::-1])[::-1], 0])


def _is_white(rings: np.ndarray, observed: CalmSpectrum) -> bool:
    ripple = np.log(observed.power[RING > 1] / observed.rings[RING[RING > 1]])
    directed = np.var(ripple) > 0.03 + 30 * observed.errors[4] ** 2
    offsets = np.abs(np.log(rings / rings[3:].mean()))
    # The fainter the noise beside the detail, the more a slight slope is the picture's.
    within = _WHITE_WITHIN + 0.55 * _ramp(observed.detail, 1.5, 3)
    return not directed and bool((offsets < within + 2.5 * observed.errors).all())


def _white_power(rings: np.ndarray) -> float:
    return float(min(rings[3:].mean(), rings[2:].mean(), 1.05 * rings[4]))


def noise_spectrum(observed: CalmSpectrum, *, camera: bool = False) -> np.ndarray:
    """Return the part of the power that is noise, for each coefficient.

    Only a colour ``camera`` is allowed uneven noise. Elsewhere that is more likely fine texture
    under soft optics, as in a satellite's picture, whatever its slope.
    """
    texture = observed.texture if camera else max(observed.texture, observed.middle / _UNEVEN)
    rings = plausible_rings(observed)
    # Where the spectrum falls to the very end, even the finest ring may be picture.
    least = 1 - 0.8 * _ramp(observed.slopes[3], 0.15, 0.8)
    floor = rings[4] * max(_noise_share(min(texture, 5 * observed.fine)), least)
    if observed.rings[1] < 2 * observed.rings[4]:  # JPEG gives white noise heavy tails.
        floor *= 1 + 0.1 * _ramp(observed.fine - 2 * observed.middle, 0.05, 0.15)
    noise = floor * (rings / rings[4]) ** _noise_share(texture)
    if not np.ptp(rings) or _is_white(noise, observed):
        # When the noise is faint beside the detail, some of the floor is the picture's own grain.
        return np.full(BLOCK**2, _white_power(noise) * (1 - 0.1 * _ramp(observed.detail, 2, 5)))
    spectrum = _by_coefficient(noise, observed)
    guess = 0.8 * max(spectrum[1], spectrum[BLOCK])
    # The blocks' means show the coarsest noise, but also shading unless the noise is very coarse.
    most = (noise[0] / noise[1]) ** _ramp(noise[1] / noise[4], 2, 18)
    measured = noise[0] * min(observed.bump**2, most)
    spectrum[0] = guess + (1 - observed.doubt) * max(measured - guess, 0)
    return spectrum


def shared_spectra(brightness: CalmSpectrum, colours: list[CalmSpectrum]) -> np.ndarray:
    """Return the spectra of noise that three colours share, as a camera's do.

    Cameras and JPEG smooth colour noise, so there a steep spectrum is no sign of picture. The
    brightness tells how much picture the flattest blocks hold.
    """
    share = _noise_share(brightness.texture)
    spectra = [noise_spectrum(brightness, camera=True)]
    for observed in colours:
        noise = observed.rings[4] * (observed.rings / observed.rings[4]) ** share
        noise[0] = min(noise[0], 30 * noise[1])
        spectrum = _by_coefficient(noise, observed)
        measured = (noise[0] * min(observed.bump, 2.4)) ** 2 / observed.rings[0]
        spectrum[0] = max(2 * spectrum[1], 2 * spectrum[BLOCK], measured)
        spectra.append(_COLOUR_MARGIN * spectrum)
    smoothed = _ramp(brightness.rings[1] / brightness.rings[4], 2, 8)
    processed = smoothed * _ramp(brightness.fine, 0.1, 0.45) * share
    margin = 1 + _PROCESSED_MARGIN * processed
    vouched = _vouched_by_colours(brightness, colours) * share
    return np.array([np.maximum(margin * spectra[0], vouched), *spectra[1:]])


def _vouched_by_colours(brightness: CalmSpectrum, colours: list[CalmSpectrum]) -> np.ndarray:
    """Return noise in brightness that the colours' noise implies, even under texture.

    Both come from the same photons. It holds for a camera that has smoothed its finest noise.
    """
    implied = _BRIGHTNESS_PER_COLOUR * np.mean([colour.rings[0] for colour in colours])
    rings = brightness.rings * min(implied / brightness.rings[1], 1 + brightness.texture)
    rings[0] = min(rings[0], _COARSEST_RISE * rings[1])
    spectrum = _by_coefficient(rings, brightness)
    spectrum[0] = _COARSEST_RISE * rings[0]
    return spectrum * _ramp(brightness.slopes[3], 0.4, 0.6)


def _by_coefficient(noise: np.ndarray, observed: CalmSpectrum) -> np.ndarray:
    """Spread each ring's noise over its directions, unevenly as far as the ring is noise."""
    trust = np.minimum(noise / observed.rings, 1)
    return noise[RING] * (observed.power / observed.rings[RING]) ** trust[RING]
