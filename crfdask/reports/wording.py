"""Facts about an image and its noise, as labelled lines for a terminal or a page."""

import math
import re
import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np
from dask.utils import format_bytes

from crfdask.formats.metadata import UNIT_SYMBOLS
from crfdask.reports.draw.rendering import value_range
from crfdask.solver.image.tile import Tile
from crfdask.solver.noise import NoiseModel
from crfdask.solver.operations.denoise.dequantiser import Dequantiser
from crfdask.solver.recipe import Step
from crfdask.stored import Json

Rows = list[tuple[str, str]]

_MOST_LISTED = 8
_LONGEST_VALUE = 300
_COLORS = {"rgb": "RGB", "cmyk": "CMYK", "lab": "Lab", "inverted": "zero is white"}
_LITTLE = "Denoising will change little."
_JPEG = "Denoising will still mend the JPEG's blocks and ringing."
# By the noise's share of the contrast.
_VERDICTS = (
    (0.005, "very faint", _LITTLE),
    (0.015, "light", "It shows in smooth areas."),
    (0.05, "moderate", "It is plain to see, and hides faint detail."),
    (math.inf, "strong", "It hides much of the detail."),
)


def printable(text: object) -> str:
    """Spell out control characters and undecodable bytes, which could drive a terminal."""
    return "".join(
        character
        if character.isprintable() or character in "\xa0\u202f\u3000"
        else character.encode("unicode_escape").decode()
        for character in str(text)
    )


def shell_line(arguments: Sequence[str]) -> str:
    """Return a command that a shell splits into exactly these arguments."""

    def quoted(argument: str) -> str:
        if argument.isprintable():
            return shlex.quote(argument)
        data = argument.encode(errors="surrogateescape")
        escaped = re.sub(rb"[^\w./ -]", lambda found: b"\\%03o" % found[0][0], data)
        return f"$'{escaped.decode()}'"

    return " ".join(map(quoted, arguments))


def counted(count: int, noun: str) -> str:
    """Return a number with its noun."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[Any]) -> str:
    """Return the first few of some items."""
    shown = ", ".join(f"{i:.4g}" if isinstance(i, float) else str(i) for i in items[:_MOST_LISTED])
    more = len(items) - _MOST_LISTED
    return f"{shown} and {more:,} more" if more > 0 else shown


def headline(facts: Json) -> str:
    """Put the gist of `Source.describe` into one line."""
    parts = [f"{facts['height']:,} × {facts['width']:,} pixels", counted(facts["bands"], "band")]
    parts += [counted(facts["planes"], "plane")] if facts["planes"] > 1 else []
    return " · ".join([*parts, facts["dtype"]])


def image_rows(facts: Json) -> Rows:
    """Put `Source.describe` into words."""
    bands = [counted(facts["bands"], "band"), _COLORS.get(facts.get("color", ""))]
    bands += [
        "plus alpha" if facts.get("alpha") else None,
        "plus infrared" if facts.get("infrared") else None,
        f"{facts['bits']} bits" if facts.get("bits") else None,
        "with a mask" if facts.get("mask") else None,
    ]
    size = f"{facts['height']:,} rows × {facts['width']:,} columns"
    if facts["planes"] > 1:
        size += f" × {facts['planes']:,} planes"
    spacing = [
        f"{axis} {step:.6g} {UNIT_SYMBOLS.get(unit, unit) or ''}".strip()
        for axis, (step, unit) in facts.get("spacing", {}).items()
    ]
    blocks = ", read in blocks of {:,} × {:,}".format(*facts["block_shape"])
    runs = [_operations(record) for record in facts.get("history", [])]
    rows = {
        "Format": facts["format"] + ("" if facts["block_shape"] == [1, 1] else blocks),
        "Size": f"{size}, {format_bytes(facts['bytes'])} uncompressed",
        "Axes": f"{facts['axes']}, {' × '.join(map(str, facts['shape']))}",
        "Pixels": ", ".join(filter(None, [facts["dtype"], *bands])),
        "Band names": any(facts.get("band_names", [])) and listed(facts["band_names"]),
        "Nodata": "nodata" in facts and str(facts["nodata"]),
        "Scale": listed(facts.get("scales", [])),
        "Offset": listed(facts.get("offsets", [])),
        "Pixel size": ", ".join(spacing),
        "Resolution": not spacing
        and facts.get("dpi")
        and f"{' × '.join(f'{n:.6g}' for n in facts['dpi'])} dpi",
        "Georeferencing": _georeferencing(facts),
        "Colour profile": facts.get("icc_bytes") and f"ICC, {format_bytes(facts['icc_bytes'])}",
        "Embedded": ", ".join(facts.get("embedded", [])).upper(),
        "Not carried": ", ".join(facts.get("unread", [])),
        "Pages": facts.get("pages") and f"{facts['pages']:,}, of which one is shown here",
        "Series": listed([f"{i} {n}".strip() for i, n in enumerate(facts.get("series", []))]),
        "Made by crfdask": ", then ".join(filter(None, runs)),
    }
    return [(name, str(value)[:_LONGEST_VALUE]) for name, value in rows.items() if value]


def _operations(record: Any) -> str:
    try:
        return ", then ".join(step["operation"] for step in record["settings"]["steps"])
    except (KeyError, TypeError):
        return ""


def _georeferencing(facts: Json) -> str:
    parts = []
    if crs := facts.get("crs"):
        name = re.search(r'"([^"]*)"', crs)
        code = re.search(r'(?:AUTHORITY|ID)\["(\w+)",\s*"?(\w+)"?\]\]\s*$', crs)
        parts.append((name[1] if name else crs) + (f" ({code[1]}:{code[2]})" if code else ""))
    if transform := facts.get("transform"):
        a, b, _, d, e, _ = map(float, transform[:6])
        parts.append(f"pixels of {math.hypot(a, d):.6g} × {math.hypot(b, e):.6g} map units")
    if facts.get("gcps"):
        parts.append(counted(facts["gcps"], "ground control point"))
    if facts.get("rpcs"):
        parts.append("RPCs")
    return ", ".join(parts)


def share_of_contrast(
    noise: NoiseModel, sample: Sequence[Tile], nodata: float | None
) -> float | None:
    """Return the noise's sigma over the range of the image's values, for its median band."""
    spans = np.diff([value_range(sample, b, nodata) for b in range(len(noise.band_sigmas))])[:, 0]
    shares = [s / span for s, span in zip(noise.band_sigmas, spans, strict=True) if s and span > 0]
    return float(np.median(shares)) if shares else None


def mends_jpeg(steps: Sequence[Step]) -> bool:
    """Tell whether some steps undo a JPEG's rounding, whatever other noise there is."""
    return any(isinstance(one, Dequantiser) for step in steps for one in step.restorers)


def noise_rows(noise: NoiseModel, share: float | None, is_jpeg_mended: bool) -> Rows:
    """Describe noise, given what `share_of_contrast` and `mends_jpeg` return."""
    if not noise.sigma:
        advice = _JPEG if is_jpeg_mended else "If you see some, give --sigma."
        return [("Noise", f"None was measured in a sample of the image. {advice}")]
    words = noise.describe()
    rows = [("Noise", f"{words[0].upper()}{words[1:]}.")]
    if share is not None:
        level, meaning = next(verdict[1:] for verdict in _VERDICTS if share < verdict[0])
        meaning = _JPEG if is_jpeg_mended and meaning == _LITTLE else meaning
        figure = f"{100 * share:.2g}" if share < 0.995 else f"{100 * share:,.0f}"
        rows.append(("Level", f"{level.capitalize()}: {figure} % of the contrast. {meaning}"))
    if len(noise.band_sigmas) > 1:
        rows.append(("Sigma by band", listed(noise.band_sigmas)))
    return rows
