"""The pixel size, channels and optics that instruments note in a TIFF, each in its own way."""

import contextlib
import re
from xml.etree import ElementTree

from tifffile import TiffFile, TiffPageSeries

from crfdask.formats.metadata import Metadata, micrometers_in, unit_name
from crfdask.formats.optics import channel_optics, emission_in, positive
from crfdask.formats.read.planes import measured
from crfdask.stored import Json


def with_instrument(metadata: Metadata, file: TiffFile, series: TiffPageSeries) -> Metadata:
    """Add what the instrument says. Of a thumbnail or another page's size it says nothing."""
    header = series.keyframe
    if header.shaped[2:4] != file.pages.first.shaped[2:4] and not file.is_qpi:
        return metadata
    if file.is_lsm and not header.is_reduced:
        # Zeiss tags two or more channels as RGB, whatever their colours.
        metadata = metadata.replace(color="gray")
    # A malformed description does not make the pixels unreadable.
    with contextlib.suppress(ValueError, TypeError, LookupError, ElementTree.ParseError):
        for flag, read in _READERS.items():
            if getattr(file, f"is_{flag}") and not header.is_reduced:
                found = read(file, series)
                metadata = metadata.replace(
                    spacing=metadata.spacing | found.spacing,
                    tags=metadata.tags | found.tags,
                    band_names=metadata.band_names or found.band_names,
                    band_colors=metadata.band_colors or found.band_colors,
                    optics=metadata.optics or found.optics,
                )
    return metadata


def _magnification(objective: str) -> str | None:
    found = re.search(r"(\d+(?:\.\d+)?) ?x\b", objective, re.IGNORECASE)
    return found[1] if found else None


def _micrometers(value: object, unit: object) -> float:
    return positive(value) * (micrometers_in(unit_name(str(unit))) or 0)


def _lsm(file: TiffFile, series: TiffPageSeries) -> Metadata:
    items = file.lsm_metadata or {}
    steps = {a: _micrometers(items.get(f"VoxelSize{a}"), "m") for a in "XYZ"}
    stamps = items.get("TimeStamps", ())
    timed = (stamps[-1] - stamps[0]) / (len(stamps) - 1) if len(stamps) > 1 else 0
    is_timed = len(stamps) == items.get("DimensionTime")
    steps["T"] = positive(timed * is_timed) or positive(items.get("TimeIntervall"))
    shown, scan = items.get("ChannelColors", {}), items.get("ScanInformation", {})
    return measured(
        {axis: step for axis, step in steps.items() if axis in series.axes},
        _magnification(scan.get("Objective", "")),
        band_names=shown.get("ColorNames", []),
        band_colors=[bytes(color[:3]).hex().upper() for color in shown.get("Colors", [])],
        optics=_lsm_optics(scan, series.keyframe.samplesperpixel),
    )


def _lsm_optics(scan: Json, count: int) -> list[Json]:
    lights: list[Json] = []
    for track in scan.get("Tracks", []):
        lasers = [positive(one.get("Wavelength")) for one in track.get("IlluminationChannels", [])]
        for detector in track.get("DetectionChannels", []) if track.get("Acquire") else ():
            band = (positive(detector.get(f"SpiWavelength{end}")) for end in ("Start", "Stop"))
            emitted = emission_in(*band)
            light = {
                "wavelength": emitted,
                "excitation": max((laser for laser in lasers if laser < emitted), default=0),
                "pinhole_diameter": detector.get("PinholeDiameter"),
            }
            lights += [light] * bool(detector.get("Acquire"))
    # Such as "Plan-Apochromat 40x/1.3 Oil DIC M27". A dry objective names no medium.
    objective = scan.get("Objective", "")
    na, medium = next(iter(re.findall(r"x/ ?(\d\.\d+) *(\w*)", objective)), ("", ""))
    medium = {"W": "water"}.get(medium, medium)
    medium = "air" if 0 < positive(na) < 1 and medium in ("", "M27", "DIC", "Corr") else medium
    lights = lights if len(lights) == count else [{}] * count
    return [channel_optics(objective, medium, na=na, **light) for light in lights]


def _qptiff(file: TiffFile, series: TiffPageSeries) -> Metadata:
    pages = [ElementTree.fromstring(page.aspage().description) for page in series if page]
    objective = pages[0].findtext("Objective", "")
    if series.keyframe.samplesperpixel > 1:
        is_scan = pages[0].findtext("ImageType") == "FullResolution"
        return measured({}, is_scan and _magnification(objective))
    markers = [page.findtext("Biomarker", "").strip() for page in pages]
    # Akoya's later files put the marker's name in an element of its own.
    markers = [a or b.findtext("Biomarker/Name", "") for a, b in zip(markers, pages, strict=True)]
    names = [a or b.findtext("Name", "") for a, b in zip(markers, pages, strict=True)]
    colors = [re.findall(r"\d+", page.findtext("Color", "")) for page in pages]
    return measured(
        {},
        _magnification(objective),
        band_names=names if any(names) else [],
        band_colors=[bytes(map(int, color)).hex().upper() for color in colors],
        optics=[channel_optics(objective, None)] * len(pages),
    )


def _metaseries(file: TiffFile, series: TiffPageSeries) -> Metadata:
    plane = (file.metaseries_metadata or {})["PlaneInfo"]
    unit = plane.get("spatial-calibration-state") and plane.get("spatial-calibration-units")
    steps = {a: _micrometers(plane.get(f"spatial-calibration-{a.lower()}"), unit) for a in "XY"}
    objective = str(plane.get("_MagSetting_", ""))
    # The pages of one file may be different channels, and only the first one's notes are read.
    own = plane if len(file.pages) == 1 else {}
    lens = {"na": plane.get("_MagNA_"), "index": plane.get("_MagRI_")}
    return measured(
        steps,
        _magnification(objective),
        band_names=[str(own["_IllumSetting_"])] if own.get("_IllumSetting_") else [],
        optics=[channel_optics(objective, None, wavelength=own.get("wavelength"), **lens)],
    )


def _stk(file: TiffFile, series: TiffPageSeries) -> Metadata:
    items = file.stk_metadata or {}
    unit = items.get("SpatialCalibration") and items.get("CalibrationUnits")
    return measured({a: _micrometers(items.get(f"{a}Calibration"), unit) for a in "XY"}, None)


def _fei(file: TiffFile, series: TiffPageSeries) -> Metadata:
    scan = (file.fei_metadata or {})["Scan"]
    sides = {"X": scan.get("PixelWidth"), "Y": scan.get("PixelHeight")}
    return measured({axis: _micrometers(side, "m") for axis, side in sides.items()}, None)


def _zeiss_sem(file: TiffFile, series: TiffPageSeries) -> Metadata:
    items = file.sem_metadata or {}

    def length(key: str) -> float:
        return _micrometers(*items[key][1:]) if len(items.get(key, ())) == 3 else 0

    # The plain pixel size is that of the screen, which differs from the stored picture's.
    size = length("ap_image_pixel_size") or length("ap_width") / series.keyframe.imagewidth
    return measured(dict.fromkeys("XY", size or length("ap_pixel_size")), None)


_READERS = {
    "lsm": _lsm,
    "qpi": _qptiff,
    "metaseries": _metaseries,
    "stk": _stk,
    "fei": _fei,
    "sem": _zeiss_sem,
}
