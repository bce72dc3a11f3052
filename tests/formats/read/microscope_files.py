"""Small microscope files. Zeiss's library writes CZI; nothing writes ND2 or LIF, so we do."""

import struct
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import imagecodecs
import numpy as np
import tifffile
from pylibCZIrw import czi

STAINS = {"DAPI": "0000FF", "GFP": "00FF00"}
STEPS = {"X": 0.25, "Y": 0.25, "Z": 1.5, "T": 2.0}
_CZI_XML = """<ImageDocument><Metadata><Information>
<Image><ComponentBitCount>12</ComponentBitCount>
<ObjectiveSettings><ObjectiveRef Id="Objective:2"/></ObjectiveSettings>
<Dimensions><T><Positions><Interval><Increment>2</Increment></Interval></Positions></T>
<S><Scenes><Scene Index="0" Name="A1"/><Scene Index="1" Name="B2"/></Scenes></S></Dimensions>
</Image><Instrument><Objectives>
<Objective Id="Objective:1"><NominalMagnification>5</NominalMagnification></Objective>
<Objective Id="Objective:2"><NominalMagnification>20</NominalMagnification></Objective>
</Objectives></Instrument></Information></Metadata></ImageDocument>"""


def write_czi(path, wells, first_time=0):
    """Write (T, Z, C, Y, X) for each scene, in two tiles to a plane."""
    with czi.create_czi(str(path), compression_options="zstd1:") as file:
        for scene, well in enumerate(wells):
            for t, z, c in np.ndindex(well.shape[:3]):
                plane = {"T": first_time + t, "Z": z, "C": c}
                for left, part in zip((0, 20), np.hsplit(well[t, z, c], [20]), strict=True):
                    # The scenes overlap, and the stage's origin is not theirs.
                    file.write(part, (left - 500 + 7 * scene, 300), plane, scene=scene)
        colors = (czi.Rgb8Color(*bytes.fromhex(color)) for color in STAINS.values())
        shown = [
            czi.ChannelDisplaySettingsDataClass(True, czi.TintingMode.Color, color, 0, 1)
            for color in colors
        ]
        file.write_metadata(
            channel_names=dict(enumerate(STAINS)),
            display_settings=dict(enumerate(shown)),
            **{f"scale_{axis.lower()}": STEPS[axis] * 1e-6 for axis in "XYZ"},
        )
    # The writer has no arguments for the rest.
    with czi.edit_czi(str(path)) as editor, editor.edit_session() as session:
        root = fromstring(session.get_xml())
        _merge(root, fromstring(_CZI_XML))
        session.set_xml(tostring(root, "unicode"))
    return path


def _merge(into, extra):
    for child in extra:
        if child.attrib or (known := into.find(child.tag)) is None:
            into.append(child)
        else:
            known.text = child.text
            _merge(known, child)


def write_czi_tiles(path, tiles):
    """Write RGB or grey tiles by their (x, y)."""
    with czi.create_czi(str(path)) as file:
        for corner, tile in tiles.items():
            file.write(tile[..., ::-1] if tile.ndim == 3 else tile, corner)
    return path


def enlarge_czi_tile(path, shape, factor):
    """Make the tile of this shape cover more pixels than it has, as a pyramid's tiles do."""
    data = Path(path).read_bytes()
    for axis, size in zip((b"Y", b"X"), shape, strict=True):
        old, new = (struct.pack("<4siifi", axis, 0, n, 0, size) for n in (size, size * factor))
        assert old in data
        data = data.replace(old, new)
    Path(path).write_bytes(data)


def attach_to_czi(path, attachments):
    """Add attachments by name, and their directory."""

    def segment(name, count, head, body):
        content = struct.pack("<I12x240s", count, head) + body
        content += bytes(-len(content) % 32)
        return struct.pack("<16sQQ", name, len(content), len(content)) + content

    data, entries = bytearray(Path(path).read_bytes()), b""
    for name, (kind, blob) in attachments.items():
        entry = struct.pack("<2s10xQ20x8s80s", b"A1", len(data), kind, name.encode())
        entries += entry
        data += segment(b"ZISRAWATTACH", len(blob), entry, blob)
    struct.pack_into("<Q", data, 104, len(data))
    Path(path).write_bytes(data + segment(b"ZISRAWATTDIR", len(attachments), b"", entries))


def _variant(name, value):
    """Encode one value as Nikon's metadata are."""
    kind = {bool: 1, int: 2, float: 6, str: 8, dict: 11}[type(value)]
    head = bytes([kind, len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, str):
        return head + f"{value}\0".encode("utf-16-le")
    if not isinstance(value, dict):
        return head + struct.pack({1: "?", 2: "<i", 6: "<d"}[kind], value)
    body = b"".join(_variant(*item) for item in value.items())
    length = len(head) + 12 + len(body)
    return head + struct.pack("<IQ", len(value), length) + body + bytes(8 * len(value))


def write_nd2(path, pixels, compressed=False, acquired=None):
    """Write (T, position, Z, C, Y, X, S), with rows padded to four bytes."""
    times, positions, depths, channels, height, width, samples = pixels.shape
    rows = np.moveaxis(pixels[..., ::-1], 3, 5).reshape(-1, height, width * channels * samples)
    frames = np.ascontiguousarray(rows).view("u1")[:acquired]
    frames = np.pad(frames, ((0, 0), (0, 0), (0, -frames.shape[2] % 4)))
    points = {f"p{n}": {"dPosName": name} for n, name in enumerate(["A1", "B2"][:positions])}
    loops = [
        (4, {"uiCount": depths, "dZStep": STEPS["Z"]}),
        (2, {"Points": points}),
        (1, {"uiCount": times, "dStart": 0.0, "dPeriod": 1e3 * STEPS["T"], "dDuration": 0.0}),
    ]
    experiment = {}
    for kind, settings in loops:
        inner = {"ppNextLevelEx": {"next": experiment}} if experiment else {}
        experiment = {"eType": kind, "uLoopPars": settings, **inner}
    planes = {
        f"a{number}": {
            "sDescription": name,
            "uiColor": int.from_bytes(bytes.fromhex(color), "little"),
            "uiCompCount": samples,
            "pFluorescentProbe": {"m_sName": name},
        }
        for number, (name, color) in enumerate([*STAINS.items()][:channels])
    }
    layout = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": frames.shape[2]}
    layout |= {"uiComp": channels * samples, "uiSequenceCount": len(frames)}
    layout |= {"uiBpcInMemory": 8 * pixels.itemsize, "eCompression": 0 if compressed else 2}
    layout["uiBpcSignificant"] = min(12, 8 * pixels.itemsize)
    optics = {"bCalibrated": True, "dCalibration": STEPS["X"], "dObjectiveMag": 20.0}
    optics["sPicturePlanes"] = {"uiCount": channels, "sPlaneNew": planes}
    chunks = {
        "ImageAttributesLV!": _variant("SLxImageAttributes", layout),
        "ImageMetadataLV!": _variant("SLxExperiment", experiment),
        "ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", optics),
    }
    for number, frame in enumerate(frames):
        data = zlib.compress(frame.tobytes()) if compressed else frame.tobytes()
        chunks[f"ImageDataSeq|{number}!"] = bytes(8) + data

    def chunk(name, data, room=4072):
        return struct.pack(f"<IIQ{room}s", 0x0ABECEDA, room, len(data), name.encode()) + data

    file = chunk("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32)
    index = b""
    for name, data in chunks.items():
        index += name.encode() + struct.pack("<QQ", len(file), len(data))
        file += chunk(name, data)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(file))
    Path(path).write_bytes(file + chunk("ND2 FILEMAP SIGNATURE NAME 0001!", index))
    return path


def write_lif(path, images, settings=None):
    """Write each (name, axes, array) as it lies in memory. Samples are blue, green and red."""
    root = Element("LMSDataContainerHeader", Version="2")
    project = SubElement(SubElement(root, "Element", Name="project"), "Children")
    blocks = b""
    for number, (name, axes, array) in enumerate(images):
        element = SubElement(project, "Element", Name=name)
        image = SubElement(SubElement(element, "Data"), "Image")
        description = SubElement(image, "ImageDescription")
        channels, dimensions = (SubElement(description, tag) for tag in ("Channels", "Dimensions"))
        array = np.ascontiguousarray(array)
        layout = dict(zip(axes, zip(array.shape, array.strides, strict=True), strict=True))
        count, stride = layout.pop("C", None) or layout.pop("S", (1, 0))
        for band in range(count):
            items = {"DataType": 0, "ChannelTag": 3 - band if "S" in axes else 0, "Unit": ""}
            items |= {"Resolution": min(12, 8 * array.itemsize), "BytesInc": band * stride}
            items |= {"LUTName": ["Blue", "Green", "Red"][band], "IsLUTInverted": 0, "BitInc": 0}
            items |= {"NameOfMeasuredQuantity": "", "Min": 0, "Max": 255}
            channel = SubElement(channels, "ChannelDescription", _text(items))
            if "C" in axes and settings is None:
                dye = SubElement(channel, "ChannelProperty")
                SubElement(dye, "Key").text = "DyeName"
                SubElement(dye, "Value").text = f"Leica/{[*STAINS][band]}"
        for axis, (size, stride) in reversed(layout.items()):
            unit, scale = ("s", 1) if axis == "T" else ("m", 1e-6)
            items = {"DimID": {"X": 1, "Y": 2, "Z": 3, "T": 4, "E": 5, "M": 10}[axis], "Unit": unit}
            items |= {"NumberOfElements": size, "BytesInc": stride, "BitInc": 0, "Origin": 0}
            items["Length"] = STEPS.get(axis, 1) * (size - 1) * scale
            SubElement(dimensions, "DimensionDescription", _text(items))
        hardware = settings or '<ATLConfocalSettingDefinition Magnification="20"/>'
        image.append(fromstring(f'<Attachment Name="HardwareSetting">{hardware}</Attachment>'))
        key = f"MemBlock_{number}"
        SubElement(element, "Memory", Size=str(array.nbytes), MemoryBlockID=key)
        blocks += struct.pack("<IIBQBI", 0x70, 14 + 2 * len(key), 42, array.nbytes, 42, len(key))
        blocks += key.encode("utf-16-le") + array.tobytes()
    xml = tostring(root, "unicode").encode("utf-16-le")
    head = struct.pack("<IIBI", 0x70, 5 + len(xml), 42, len(xml) // 2)
    Path(path).write_bytes(head + xml + blocks)
    return path


def _text(items):
    return {name: str(value) for name, value in items.items()}


def write_czi_blocks(path, blocks, xml=""):
    """Write (pixels, spans, compression), which Zeiss's writer cannot.

    Spans are (start, size) by axis, from X on. The last two axes of the pixels are Y and X.
    """

    def segment(name, content):
        content += bytes(-len(content) % 32)
        return struct.pack("<16sQQ", name, len(content), len(content)) + content

    body, entries = b"", b""
    for pixels, spans, compression in blocks:
        stored = dict(zip("YX", pixels.shape[-2:], strict=True))
        entry = struct.pack(
            "<2siQ4xi6xI", b"DV", pixels.itemsize - 1, 544 + len(body), compression, len(spans)
        )
        for axis, (start, size) in spans.items():
            entry += struct.pack("<4siifi", axis.encode(), start, size, 0, stored.get(axis, size))
        data = pixels.tobytes()
        if compression == 6:
            data = b"\3\1\1" + imagecodecs.zstd_encode(
                np.frombuffer(data, "u1").reshape(-1, 2).T.tobytes()
            )
        elif compression:
            data = {4: imagecodecs.jpegxr_encode, 5: imagecodecs.zstd_encode}[compression](pixels)
        head = (struct.pack("<IIQ", 0, 0, len(data)) + entry).ljust(256, b"\0")
        body, entries = body + segment(b"ZISRAWSUBBLOCK", head + data), entries + entry
    text = f"<ImageDocument><Metadata>{xml}</Metadata></ImageDocument>".encode()
    described = segment(b"ZISRAWMETADATA", struct.pack("<I252x", len(text)) + text)
    listed = segment(b"ZISRAWDIRECTORY", struct.pack("<I124x", len(blocks)) + entries)
    starts = 544 + len(body) + len(described), 544 + len(body)
    head = segment(b"ZISRAWFILE", struct.pack("<I48xQQ444x", 1, *starts))
    Path(path).write_bytes(head + body + described + listed)
    return path


def write_lsm(path, pixels, stains):
    """Write (C, Y, X) as Zeiss does: tagged as RGB, with a thumbnail and the stains' colours."""
    count, height, width = pixels.shape
    colors = b"".join(bytes.fromhex(f"{color}00") for color in stains.values())
    names = b"".join(struct.pack("<I", len(n) + 1) + f"{n}\0".encode() for n in stains)
    ends = 24 + len(colors), 24 + len(colors) + len(names)
    shown = struct.pack("<6I", ends[1], count, count, 24, ends[0], 0) + colors + names
    info = bytearray(224)
    sizes = 67127628, len(info), width, height, 1, count, 1, 1, 4, 4
    struct.pack_into("<10i3d", info, 0, *sizes, *(STEPS[axis] * 1e-6 for axis in "XYZ"))
    layout = {"photometric": "rgb", "planarconfig": "separate", "metadata": None}
    with tifffile.TiffWriter(path) as file:
        file.write(pixels, extratags=[(34412, "B", len(info), bytes(info), True)], **layout)
        file.write(np.zeros((3, 4, 4), "u1"), subfiletype=1, **layout)
    data = bytearray(Path(path).read_bytes())
    struct.pack_into("<I", data, data.index(info) + 108, len(data))
    Path(path).write_bytes(data + shown)
    return path
