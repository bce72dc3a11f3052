"""The names ``widefield`` and ``confocal``: what was typed, completed from the file's optics."""

import math
import re
from typing import TypeGuard

from crfdask.errors import InputError
from crfdask.solver.image.tile import ImageKind
from crfdask.solver.operations.deblur.diffraction import LARGEST_RADIUS, Lens
from crfdask.solver.operations.deblur.psf import MICROSCOPES, NO_PSF, form_of

# What each value is, and a range that catches a wrong unit.
_VALUES = {
    "na": ("the objective's numerical aperture", 0.01, 1.7),
    "index": ("the immersion's refractive index: air 1, water 1.33, oil 1.518", 1, 2),
    "wavelength": ("of the emitted light, in nm", 200, 2000),
    "excitation": ("its wavelength, in nm", 200, 2000),
    "pinhole": ("its diameter, in Airy units", 0.05, 20),
    "pixel": ("its width in the specimen, in µm", 0.001, 100),
    "step": ("between planes, in µm", 0.001, 100),
}
_ONLY_CONFOCAL = ("excitation", "pinhole")
_WIDEST_PIXEL = 8  # In Airy radii. Beyond it the blur lies within a pixel.
_SQUARE = 0.02  # The share by which a pixel's sides may differ.
_Typed = dict[str, list[float]]
"""One value, or one for each channel, by name. A channel without a wavelength has 0."""


def is_microscope(psf: object) -> TypeGuard[str]:
    """Tell one of these names from any other PSF."""
    return form_of(psf) in MICROSCOPES


def typed_values(name: str) -> _Typed:
    """Return the values after the colon, or raise an error."""
    form, typed = form_of(name), {}
    keys = [key for key in _VALUES if form == "confocal" or key not in _ONLY_CONFOCAL]
    for item in filter(str.strip, re.split("[,;]", name.lower().partition(":")[2])):
        key, _, text = (part.strip() for part in item.partition("="))
        if key not in keys or key in typed:
            raise InputError(
                f"psf {form} cannot take {item.strip()!r}. Give each of {', '.join(keys)} at most "
                f"once, with a decimal point, as in {form}:na=1.4,wavelength=520."
            )
        typed[key] = [_number(key, part.strip()) for part in text.split("/")]
    return typed


def _number(key: str, text: str) -> float:
    if key == "wavelength" and text == NO_PSF:
        return 0
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    meaning, least, most = _VALUES[key]
    if not least <= value <= most:
        raise InputError(
            f"psf cannot have {key}={text} ({meaning}). Give {key} as a number from {least} to "
            f"{most}."
        )
    return value


def lens_of(name: str) -> Lens:
    """Return the optics of a name that `completed` gave."""
    return Lens(**{key: value for key, (value,) in typed_values(name).items()})


def completed(name: str, kind: ImageKind, along: str | None) -> list[str]:
    """Return for each band a name with every value, or `NO_PSF` if it has no wavelength."""
    form, typed = form_of(name), typed_values(name)
    for key, values in typed.items():
        if len(values) not in (1, kind.bands):
            raise InputError(
                f"psf has {len(values)} values of {key}, and the image has {kind.bands} "
                "channel(s). Give one, or one for each. If channels were taken for planes, name "
                "the axes."
            )
    step, *sides = kind.voxel
    if "pixel" not in typed and all(sides) and not math.isclose(*sides, rel_tol=_SQUARE):
        raise InputError(
            f"psf {form} needs square pixels, and the file's are {sides[0]:.3g} by {sides[1]:.3g} "
            "µm. Give a measured PSF, or pixel= if the file is wrong."
        )
    if any("line_scan" in dict(band) for band in kind.optics):
        raise InputError(
            f"psf {form} cannot serve a line scanned in depth or time. Give a measured PSF."
        )
    bands = [
        {"pixel": sides[1], "step": step}
        | dict(kind.optics[band] if kind.optics else ())
        | {key: values[band % len(values)] for key, values in typed.items()}
        for band in range(kind.bands)
    ]
    has_planes = "Z" in kind.lead or ("step" in typed and set(kind.lead) & set("QI"))
    is_deep = along in ("z", "t") or (along != "none" and has_planes and bands[0]["step"])
    unused = [*([] if is_deep else ["step"]), *(() if form == "confocal" else _ONLY_CONFOCAL)]
    keys = [key for key in _VALUES if key not in unused]
    lit = [band for band in bands if band.get("wavelength")] or bands
    if missing := [key for key in keys if not all(band.get(key) for band in lit)]:
        wanted = "; ".join(f"{key} ({_VALUES[key][0]})" for key in missing)
        example = ",".join(f"{key}=…" for key in missing)
        raise InputError(
            f"psf {form} needs what the image does not state: {wanted}. Add "
            f"{'them' if missing[1:] else 'it'}, as in {name.strip().rstrip(':,')}"
            f"{',' if typed else ':'}{example}"
        )
    return [
        _checked(f"{form}:" + ",".join(f"{key}={band[key]:.5g}" for key in keys))
        if band.get("wavelength")
        else NO_PSF
        for band in bands
    ]


def _checked(name: str) -> str:
    lens = lens_of(name)
    if lens.na >= lens.index:
        raise InputError(
            f"psf cannot have na={lens.na:g} with index={lens.index:g}: an aperture is less than "
            "the immersion's index. Give the one that is wrong."
        )
    if not 1 / _WIDEST_PIXEL <= lens.airy_radius / lens.pixel <= LARGEST_RADIUS:
        raise InputError(
            f"psf has pixel={lens.pixel:g} µm, which does not suit a blur of {lens.airy_radius:.2g}"
            " µm. Give pixel as the camera's pixel over the magnification, in µm."
        )
    return name
