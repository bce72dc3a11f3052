"""Opening a CZI file: which scene is the image, and what the XML says of it."""

import struct
from pathlib import Path
from xml.etree import ElementTree

from crfdask.formats import location
from crfdask.formats.metadata import Metadata
from crfdask.formats.optics import channel_optics, positive
from crfdask.formats.read.czi.attachments import SIDE_PICTURES, find_attachments, read_picture
from crfdask.formats.read.czi.pixels import KIND, CziReader, Scene, find_scenes, open_document
from crfdask.formats.read.optional import check_local
from crfdask.formats.read.planes import HeldPicture, among, measured
from crfdask.formats.reader import damaged, unsupported
from crfdask.formats.source import ReadOptions, Source, choose_series
from crfdask.stored import Json

# The identity of a set of files, this one's number in it, and where its directory and XML are.
_HEADER = struct.Struct("<48x16s16xIQQ")
_IMAGE = "Metadata/Information/Image"


def open_czi(path: str, size: int, how: ReadOptions) -> Source:
    """Open one scene or side picture of a CZI file of `size` bytes."""
    check_local(path, KIND)
    _check_whole(path, size)
    document = open_document(path)
    try:
        scenes, root = find_scenes(path, document), ElementTree.fromstring(document.raw_metadata)
    finally:
        document.close()
    attached = find_attachments(path, size)
    sides = [name for name, own in SIDE_PICTURES.items() if own in attached]
    listed = root.iterfind(f"{_IMAGE}/Dimensions/S/Scenes/Scene")
    named = {scene.get("Index"): scene.get("Name", "") for scene in listed}
    names = [named.get(str(scene.number), "") for scene in scenes]
    place = choose_series(path, names + sides, how.series)
    if place < len(scenes):
        source = CziReader(path, scenes[place]).source(_metadata(root, scenes[place]))
    else:
        start = attached[SIDE_PICTURES[sides[place - len(scenes)]]]
        source = HeldPicture(path, read_picture(path, size, start), "CZI").source(Metadata())
    others = (f"the attachment {name}" for name in attached if name not in SIDE_PICTURES.values())
    return among(source, place, names, sides).lacking("the rest of the CZI's XML", *others)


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


def _metadata(root: ElementTree.Element, scene: Scene) -> Metadata:
    steps = {
        item.get("Id", ""): positive(item.findtext("Value")) * 1e6
        for item in root.iterfind("Metadata/Scaling/Items/Distance")
    }
    steps["T"] = positive(root.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment"))
    own = slice(*scene.spans.get("C", (0, 1)))
    channels = root.findall(f"{_IMAGE}/Dimensions/Channels/Channel")[own]
    shown = root.findall("Metadata/DisplaySetting/Channels/Channel")[own]
    names = [channel.get("Name", "") for channel in channels]
    # Each is #AARRGGBB.
    colors = [[c.findtext("Color", "")[-6:].upper() for c in found] for found in (shown, channels)]
    depth = root.findtext(f"{_IMAGE}/ComponentBitCount")
    depths = [positive(channel.findtext("ComponentBitCount", depth)) for channel in channels]
    return measured(
        steps,
        _objective(root).findtext("NominalMagnification"),
        band_names=names if any(names) else [],
        band_colors=next((found for found in colors if found and all(found)), []),
        bits=int(max(depths, default=positive(depth))) if all(depths) else None,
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
