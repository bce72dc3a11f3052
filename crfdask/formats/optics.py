"""A microscope's optics for each channel, as `Metadata.optics` has them, and their OME-XML."""

import math
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element
from xml.sax.saxutils import quoteattr

from crfdask.formats.metadata import micrometers_in, unit_name
from crfdask.stored import Json

# Refractive indices, for files that only name the medium, by the start of its name.
_IMMERSIONS = {"air": 1.0, "dry": 1.0, "water": 1.333, "sil": 1.406, "glyc": 1.456, "oil": 1.518}
# In nanometres from a detector's shortest wavelength. A dye's light lies there, however long the
# band is.
_DYE_PEAK = 25
# The attribute of an OME channel, with our unit as a symbol and in micrometres.
_OME_LENGTHS = {
    "wavelength": ("EmissionWavelength", "nm", 1e-3),
    "excitation": ("ExcitationWavelength", "nm", 1e-3),
    "pinhole_diameter": ("PinholeSize", "µm", 1.0),
}


def positive(value: Any) -> float:
    """Return a number from a vendor's metadata, or 0 if it is absent, malformed or not above 0."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return 0.0
    return number if 0 < number < math.inf else 0.0


def emission_in(shortest: float, longest: float) -> float:
    """Return the likely wavelength of the light in a detector's band, or 0 if it has none."""
    return min((shortest + longest) / 2, shortest + _DYE_PEAK)


def channel_optics(objective: str | None, immersion: str | None, **numbers: Any) -> Json:
    """Return those of one channel's items that a file states."""
    medium = (immersion or "").strip().lower()
    usual = next((index for name, index in _IMMERSIONS.items() if medium.startswith(name)), 0)
    numbers["index"] = positive(numbers.get("index")) or usual
    # Six digits undo the rounding of a change of units.
    items = {key: float(f"{positive(value):.6g}") for key, value in numbers.items()}
    named = {"objective": " ".join((objective or "").split())} | items
    return {key: value for key, value in named.items() if value}


def optics_in_ome(root: Element, place: int) -> list[Json]:
    """Return the optics of each channel of one image of OME-XML."""
    image, blank = root.findall("{*}Image")[place], Element("")
    settings = next(image.iterfind("{*}ObjectiveSettings"), blank)
    lenses = root.findall("{*}Instrument/{*}Objective")
    lenses = [one for one in lenses if settings.get("ID") in (None, one.get("ID"))]
    lens = lenses[0] if len(lenses) == 1 else blank
    found = []
    for channel in image.iterfind("{*}Pixels/{*}Channel"):
        lengths = {
            key: positive(channel.get(name))
            * (micrometers_in(unit_name(channel.get(f"{name}Unit", unit))) or 0)
            / size
            for key, (name, unit, size) in _OME_LENGTHS.items()
        }
        found.append(
            channel_optics(
                lens.get("Model"),
                lens.get("Immersion") or settings.get("Medium"),
                na=lens.get("LensNA"),
                index=settings.get("RefractiveIndex"),
                **({} if channel.get("IlluminationType") == "Transmitted" else lengths),
            )
        )
    return found


def with_optics(xml: str, images: Sequence[Sequence[Json]]) -> str:
    """Add the optics of each image's channels to tifffile's OME-XML, which has no instruments."""

    def attributes(optics: Json, **names: str) -> str:
        stated = {name: str(optics[key]) for key, name in names.items() if key in optics}
        return "".join(f" {name}={quoteattr(value)}" for name, value in stated.items())

    instruments, lengths = "", {key: name for key, (name, _, _) in _OME_LENGTHS.items()}
    for place, channels in enumerate(images):
        for number, optics in enumerate(channels):
            start = f'<Channel ID="Channel:{place}:{number}"'
            xml = xml.replace(start, start + attributes(optics, **lengths))
        first = channels[0] if channels else {}
        lens = attributes(first, objective="Model", na="LensNA")
        medium = attributes(first, index="RefractiveIndex")
        if lens or medium:
            own, objective = f'ID="Instrument:{place}"', f'ID="Objective:{place}"'
            instruments += f"<Instrument {own}><Objective {objective}{lens}/></Instrument>"
            start = f'<Pixels ID="Pixels:{place}"'
            used = f"<InstrumentRef {own}/><ObjectiveSettings {objective}{medium}/>"
            xml = xml.replace(start, used + start)
    return xml.replace("<Image ", f"{instruments}<Image ", 1)
