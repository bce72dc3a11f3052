"""Opening a CZI file: which scene is the image, and what the XML says of it."""

import contextlib
import itertools
import math
import statistics
import struct
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

from crfdask.formats import location
from crfdask.formats.declared import IMAGES, with_absent_planes
from crfdask.formats.metadata import Metadata
from crfdask.formats.optics import channel_optics, positive
from crfdask.formats.read.choices import ReadOptions, choose_series
from crfdask.formats.read.czi.attachments import (
    SIDE_PICTURES,
    find_attachments,
    read_picture,
    read_time_stamps,
)
from crfdask.formats.read.czi.blocks import BlockReader
from crfdask.formats.read.czi.directory import read_directory
from crfdask.formats.read.czi.pixels import KIND, CziReader, open_document
from crfdask.formats.read.czi.scenes import LEAD, Scene, find_scenes
from crfdask.formats.read.optional import check_local
from crfdask.formats.read.planes import HeldPicture, among, measured
from crfdask.formats.reader import damaged, unsupported
from crfdask.formats.source import Source
from crfdask.stored import Json

# The identity of a set of files, this one's number in it, and where its directory and XML are.
_HEADER = struct.Struct("<48x16s16xIQQ")
_IMAGE = "Metadata/Information/Image"
_STAMPS = "TimeStamps"


def open_czi(path: str, size: int, how: ReadOptions) -> Source:
    """Open one scene or side picture of a CZI file of `size` bytes."""
    check_local(path, KIND)
    _check_whole(path, size)
    document = open_document(path)
    try:
        root = ElementTree.fromstring(document.raw_metadata)
    finally:
        document.close()
    scenes = find_scenes(path, read_directory(path, size), in_part=how.in_part)
    attached = find_attachments(path, size)
    sides = [name for name, own in SIDE_PICTURES.items() if own in attached]
    names = _names(root, scenes)
    place = choose_series(path, names + sides, how.series)
    if place < len(scenes):
        scene = scenes[place]
        stamps = read_time_stamps(path, size, attached[_STAMPS]) if _STAMPS in attached else []
        metadata = _metadata(root, scene, _time_step(root, stamps, scene.sizes.get("T", 1)))
        is_plain = how.in_part or (scene.is_plain and not scene.line_axis)
        reader = CziReader(path, scene) if is_plain else BlockReader(path, size, scene)
        reader.bits = metadata.bits
        source = reader.source(metadata if is_plain else _of_rows(metadata, scene.line_axis))
        declared = _declared(root, scenes, scene, len(sides))
        if scene.line_axis and not is_plain:
            declared["Y"] = declared.pop(scene.line_axis)
        source = with_absent_planes(
            source.replace(declared=declared),
            scene.planes,
            math.prod(count for axis, count in scene.sizes.items() if axis in LEAD),
        )
    else:
        start = attached[SIDE_PICTURES[sides[place - len(scenes)]]]
        source = HeldPicture(path, read_picture(path, size, start), "CZI").source(Metadata())
    # The grids of one scene are all restored, as the pages of a document are.
    if how.series is None and len(scenes) > 1 and len({one.number for one in scenes}) == 1:
        source = source.replace(pages=tuple(names))
    others = (f"the attachment {name}" for name in attached if name not in SIDE_PICTURES.values())
    return among(source, place, names, sides).lacking("the rest of the CZI's XML", *others)


def _names(root: ElementTree.Element, scenes: list[Scene]) -> list[str]:
    """Name each image after its scene, and after its channels if the scene has several grids."""
    listed = root.iterfind(f"{_IMAGE}/Dimensions/S/Scenes/Scene")
    named = {scene.get("Index"): scene.get("Name", "") for scene in listed}
    grids = Counter(scene.number for scene in scenes)
    names: list[str] = []
    for scene in scenes:
        name = named.get(str(scene.number), "")
        if grids[scene.number] > 1 and (name in names or name.isdigit() or not name):
            own = "+".join(filter(None, _channel_names(root, scene)))
            name = f"{name} {own}".strip()
            if not own or name in names or name.isdigit():
                name = f"{name} series {len(names)}".strip()
        names.append(name)
    return names


def _declared(
    root: ElementTree.Element, scenes: list[Scene], scene: Scene, sides: int
) -> dict[str, int]:
    """Return a scene's sizes, with whatever the XML counts and no scene has."""

    def stated(axis: str) -> int:
        return int(positive(root.findtext(f"{_IMAGE}/Size{axis}")))

    spans = {axis: [one.spans.get(axis, (0, 1)) for one in scenes] for axis in LEAD}
    held = {a: max(s[1] for s in own) - min(s[0] for s in own) for a, own in spans.items()}
    sizes = {a: scene.sizes.get(a, 1) + max(stated(a) - held[a], 0) for a in LEAD}
    absent = max(stated("S") - len({one.number for one in scenes}), 0)
    sizes |= {axis: scene.sizes[axis] for axis in "YX"}
    return sizes | {IMAGES: len(scenes) + sides + absent}


def _check_whole(path: str, size: int) -> None:
    identity, _, *starts = _header(path)
    if max(starts) >= size:
        raise damaged(path, "it is truncated")
    # The library would look in this file for the tiles of the others.
    second = Path(path).with_stem(f"{Path(path).stem}(1)")
    if second.is_file() and _header(str(second))[:2] == (identity, 1):
        raise unsupported(path, "an image that is split over several files")


def _header(path: str) -> tuple:
    return _HEADER.unpack(location.read_range(path, 0, _HEADER.size).ljust(_HEADER.size, b"\xff"))


def _time_step(root: ElementTree.Element, stamps: list[float], count: int) -> float:
    """Return the usual seconds between frames. Times that were measured come before the plan."""
    positions, offsets = f"{_IMAGE}/Dimensions/T/Positions", []
    with contextlib.suppress(ValueError):
        offsets = [float(one) for one in root.findtext(f"{positions}/List/Offsets", "").split()]
    # Some files have a stamp for each plane or scene, and not for each time point.
    for times in (offsets, stamps if len(stamps) == count else []):
        gaps = [later - earlier for earlier, later in itertools.pairwise(times)]
        if gaps and (step := positive(statistics.median(gaps))):
            return float(f"{step:.9g}")
    return positive(root.findtext(f"{positions}/Interval/Increment"))


def _of_rows(metadata: Metadata, line_axis: str | None) -> Metadata:
    """Describe the rows of a line scan, which are depths or times."""
    if line_axis is None:
        return metadata
    spacing = {axis: step for axis, step in metadata.spacing.items() if axis != "Y"}
    tags, step = metadata.tags, spacing.pop(line_axis, None)
    if step and line_axis == "Z":
        spacing["Y"] = step
    elif step:
        tags = tags | {"seconds_per_line": f"{step[0]:.9g}"}
    optics = [channel | {"line_scan": 1.0} for channel in metadata.optics]
    return metadata.replace(spacing=spacing, tags=tags, optics=optics)


def _channels(root: ElementTree.Element, scene: Scene) -> list[list[ElementTree.Element]]:
    """Return a scene's channels as they were acquired, and as they are shown."""
    lists = (f"{_IMAGE}/Dimensions/Channels/Channel", "Metadata/DisplaySetting/Channels/Channel")
    found = [dict(enumerate(root.findall(place))) for place in lists]
    return [[one.get(c, ElementTree.Element("")) for c in scene.channels] for one in found]


def _channel_names(root: ElementTree.Element, scene: Scene) -> list[str]:
    return [
        own.get("Name") or shown.get("Name") or shown.findtext("ShortName", "")
        for own, shown in zip(*_channels(root, scene), strict=True)
    ]


def _metadata(root: ElementTree.Element, scene: Scene, seconds: float) -> Metadata:
    scales = dict(zip("YX", scene.scale, strict=True))
    steps = {
        axis: positive(item.findtext("Value")) * 1e6 / scales.get(axis, 1)
        for item in root.iterfind("Metadata/Scaling/Items/Distance")
        if (axis := item.get("Id"))
    }
    steps["T"] = seconds
    (channels, shown), names = _channels(root, scene), _channel_names(root, scene)
    # Each is #AARRGGBB.
    colors = [[c.findtext("Color", "")[-6:].upper() for c in found] for found in (shown, channels)]
    depth = root.findtext(f"{_IMAGE}/ComponentBitCount")
    depths = [positive(channel.findtext("ComponentBitCount", depth)) for channel in channels]
    return measured(
        steps,
        _objective(root).findtext("NominalMagnification"),
        band_names=names if any(names) else [],
        band_colors=next((found for found in colors if found and all(found)), []),
        bits=int(max(depths)) if all(depths) else None,
        optics=[_optics(root, channel) for channel in channels],
    )


def _optics(root: ElementTree.Element, channel: ElementTree.Element) -> Json:
    lens, settings = _objective(root), f"{_IMAGE}/ObjectiveSettings"
    is_transmitted = channel.findtext("IlluminationType") == "Transmitted"
    return channel_optics(
        lens.get("Name") or lens.findtext("Manufacturer/Model"),
        lens.findtext("Immersion"),
        na=lens.findtext("LensNA"),
        index=lens.findtext("ImmersionRefractiveIndex")
        or root.findtext(f"{settings}/RefractiveIndex"),
        wavelength=None if is_transmitted else channel.findtext("EmissionWavelength"),
        excitation=channel.findtext("ExcitationWavelength"),
        pinhole=channel.findtext("PinholeSizeAiry"),
    )


def _objective(root: ElementTree.Element) -> ElementTree.Element:
    used = root.find(f"{_IMAGE}/ObjectiveSettings/ObjectiveRef")
    objectives = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    objectives = [one for one in objectives if used is None or one.get("Id") == used.get("Id")]
    return objectives[0] if len(objectives) == 1 else ElementTree.Element("")
