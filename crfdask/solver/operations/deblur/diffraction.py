"""The PSF of a microscope without aberrations, after Richards and Wolf, for unpolarised light."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

LARGEST_RADIUS = 31
"""In pixels. With `_LARGEST_DEPTH` it bounds the time and memory of a tile."""
_LARGEST_DEPTH = 15  # Planes to each side of the focus.
# Over a thin stack, the haze of bright planes reaches both ends. Unless the PSF does too, it is
# taken for light in the end planes. A stack of so many planes is one tile deep in any case.
_THIN_STACK, _THIN_RADIUS = 48, 45
# In Airy radii. So many hold 97 % of the light in focus.
_WIDEFIELD_RADII = 8
# In axial radii. Light from further away is an even haze.
_WIDEFIELD_DEPTHS = 12
_CONFOCAL_RADII = 3  # Across and along, and one more for each Airy unit of the pinhole.
_SAMPLES = 12  # To an Airy radius. Lines between them are within 1 % of the peak.
_FINER = 8  # Rings between two of those samples, so that the smallest pinhole crosses several.
_RAYS = 256  # From the axis to the pupil's rim: several to each turn of the phase.


@dataclass(frozen=True)
class Lens:
    """Wavelengths are in nm, the pinhole in Airy units, and pixel and step in µm.

    With no pinhole it is a widefield microscope, and with no step the PSF is one plane.
    """

    na: float
    index: float
    wavelength: float
    pixel: float
    step: float = 0.0
    excitation: float = 0.0
    pinhole: float = 0.0

    @property
    def airy_radius(self) -> float:
        """Micrometres from the focus to the first dark ring."""
        return 0.61e-3 * self.wavelength / self.na

    @property
    def axial_radius(self) -> float:
        """Micrometres from the focus to the first dark point on the axis."""
        return 1e-3 * self.wavelength / (self.index - math.sqrt(self.index**2 - self.na**2))


def microscope_psf(lens: Lens, shape: tuple[int, int, int]) -> np.ndarray:
    """Return (plane, row, column), as large as the optics need and an image of `shape` can use."""
    reach = min(_CONFOCAL_RADII + lens.pinhole, _WIDEFIELD_DEPTHS)
    deep = (reach if lens.pinhole else _WIDEFIELD_DEPTHS) * lens.axial_radius
    depth = min(int(deep / lens.step), _LARGEST_DEPTH, shape[0] - 1) if lens.step else 0
    is_thin = bool(depth) and not lens.pinhole and shape[0] <= _THIN_STACK
    depth, most = (shape[0] - 1, _THIN_RADIUS) if is_thin else (depth, LARGEST_RADIUS)
    cone = depth * lens.step * math.tan(math.asin(lens.na / lens.index))
    wide = reach * lens.airy_radius if lens.pinhole else _WIDEFIELD_RADII * lens.airy_radius + cone
    radius = min(math.ceil(wide / lens.pixel), most, (min(shape[1:]) - 1) // 2)

    spacing, pinhole = lens.airy_radius / _SAMPLES, lens.pinhole * lens.airy_radius
    corner = math.sqrt(2) * (radius + 1) * lens.pixel
    radii = np.arange(0, corner + pinhole + spacing, spacing)
    depths = np.arange(depth + 1) * lens.step
    if not lens.pinhole:
        light = _focus(lens, lens.wavelength, depths, radii)
    else:
        # Light of a longer wavelength than the dye gives off excites it two photons at a time.
        photons = 2 if lens.excitation > lens.wavelength else 1
        lit = _focus(lens, lens.excitation, depths, radii) ** photons
        light = lit * _through_pinhole(lens, depths, radii, pinhole)

    # A pixel gathers light over its area, which matters where it is wider than the focus.
    fine, side = 2 * math.ceil(2 * lens.pixel / lens.airy_radius) + 1, 2 * radius + 1
    places = (np.arange(side * fine) - side * fine // 2) * lens.pixel / fine
    distances = np.hypot(places[:, None], places).reshape(side, fine, side, fine)
    half = np.array([np.interp(distances, radii, line).mean(axis=(1, 3)) for line in light])
    psf = np.concatenate([half[:0:-1], half])
    return psf / psf.sum()


def _focus(lens: Lens, wavelength: float, depths: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the intensity at (depth, radius) round the focus."""
    angles = (np.arange(_RAYS) + 0.5) / _RAYS * math.asin(lens.na / lens.index)
    cosine, sine, k = np.cos(angles), np.sin(angles), 2e3 * math.pi * lens.index / wavelength
    waves = np.exp(1j * k * np.outer(depths, cosine)) * np.sqrt(cosine) * sine
    phases = k * np.outer(sine, radii)
    parts = (1 + cosine, math.sqrt(2) * sine, 1 - cosine)
    fields = [(waves * part) @ special.jv(order, phases) for order, part in enumerate(parts)]
    return np.sum(np.abs(fields) ** 2, axis=0)


def _through_pinhole(
    lens: Lens, depths: np.ndarray, radii: np.ndarray, pinhole: float
) -> np.ndarray:
    """Return the light that a pinhole of this radius passes from a point at (depth, radius)."""
    rings = np.arange(0.5, _FINER * len(radii)) * radii[1] / _FINER
    offsets = np.maximum(radii, 1e-9)
    cosines = (rings[:, None] ** 2 + offsets**2 - pinhole**2) / (2 * np.outer(rings, offsets))
    arcs = rings[:, None] * np.arccos(cosines.clip(-1, 1))
    arcs /= arcs.sum(axis=0)  # The pinhole has one area, however the rings happen to cut it.
    emitted = _focus(lens, lens.wavelength, depths, radii)
    return np.array([np.interp(rings, radii, line) for line in emitted]) @ arcs
