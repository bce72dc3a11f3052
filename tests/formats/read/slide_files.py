"""Small slides in the scanners' formats. No library writes MRXS, SCN or BIF, so we do."""

import configparser
import io
import struct
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from pydicom import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, VLWholeSlideMicroscopyImageStorage, generate_uid

from tests.formats.helpers import picture, srgb_profile

TILE = 32
PATIENT = "Quillfeather"
LABEL = np.full((24, 40, 3), (200, 120, 40), np.uint8)
GLASS = (250, 240, 230)
PROFILE = srgb_profile()


def encoded(pixels, kind):
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, kind, quality=95)
    return stream.getvalue()


def tiles_of(pixels, step=TILE):
    """Return the tiles by (row, column), where each begins `step` after the last."""
    rows, columns = (range(0, size - (TILE - step), step) for size in pixels.shape[:2])
    padded = np.pad(pixels, ((0, TILE), (0, TILE), (0, 0)))
    return {
        (y // step, x // step): padded[y : y + TILE, x : x + TILE] for y in rows for x in columns
    }


def write_mrxs(path, pixels, unscanned=(), kind="BRIGHTFIELD"):
    """Write two levels and a label, two tiles from the corner of a larger glass."""
    folder = Path(path).with_suffix("")
    folder.mkdir()
    Path(path).write_bytes(encoded(pixels[::4, ::4], "JPEG"))
    glass = np.pad(pixels, ((2 * TILE,) * 2, (2 * TILE,) * 2, (0, 0)))
    down, across = (size // TILE for size in glass.shape[:2])
    scanned = {(y + 2, x + 2) for y, x in tiles_of(pixels) if (y, x) not in unscanned}
    data, lists = bytearray(), []

    def stored(blob):
        data.extend(blob)
        return len(data) - len(blob), len(blob), 0

    for shrink in (1, 2):
        lists.append(
            [
                ((y * across + x) * shrink, *stored(encoded(tile, "PNG")))
                for (y, x), tile in tiles_of(glass[::shrink, ::shrink]).items()
                if (y * shrink, x * shrink) in scanned
            ]
        )
    lists.append([(0, 0, *stored(encoded(LABEL, "JPEG")))])
    index = bytearray(b"01.02" + b"id7" + struct.pack("<2i", 16, 24) + bytes(12))
    for number, records in enumerate(lists):
        struct.pack_into("<i", index, 16 + 4 * number, len(index))
        head = [0, len(index) + 8, len(records), 0]
        index += np.array([*head, *np.ravel(records)], "<i4").tobytes()
    (folder / "Index.dat").write_bytes(index)
    (folder / "Data0000.dat").write_bytes(data)
    settings = configparser.ConfigParser()
    settings.optionxform = str
    settings["GENERAL"] = {
        **{"SLIDE_VERSION": "1.9", "SLIDE_ID": "id7", "SLIDE_NAME": PATIENT},
        **{"IMAGENUMBER_X": across, "IMAGENUMBER_Y": down, "OBJECTIVE_MAGNIFICATION": 20},
        "SLIDE_TYPE": f"SLIDE_TYPE_{kind}",
    }
    settings["HIERARCHICAL"] = {
        **{"INDEXFILE": "Index.dat", "HIER_COUNT": 1, "NONHIER_COUNT": 1},
        **{"HIER_0_NAME": "Slide zoom level", "HIER_0_COUNT": 2},
        **{"HIER_0_VAL_0_SECTION": "LEVEL_0", "HIER_0_VAL_1_SECTION": "LEVEL_1"},
        **{"NONHIER_0_NAME": "Scan data layer", "NONHIER_0_COUNT": 1},
        **{"NONHIER_0_VAL_0": "ScanDataLayer_SlideBarcode", "NONHIER_0_VAL_0_SECTION": "LABEL"},
    }
    settings["LABEL"] = {"BARCODE_IMAGE_TYPE": "JPEG"}
    settings["DATAFILE"] = {"FILE_COUNT": 1, "FILE_0": "Data0000.dat"}
    for level in (0, 1):
        settings[f"LEVEL_{level}"] = {
            **{"IMAGE_CONCAT_FACTOR": level, "OVERLAP_X": 0, "OVERLAP_Y": 0, "IMAGE_FORMAT": "PNG"},
            **{"DIGITIZER_WIDTH": TILE, "DIGITIZER_HEIGHT": TILE},
            "MICROMETER_PER_PIXEL_X": 0.25 * 2**level,
            "MICROMETER_PER_PIXEL_Y": 0.26 * 2**level,
            "IMAGE_FILL_COLOR_BGR": int.from_bytes(bytes(GLASS), "little"),
        }
    with (folder / "Slidedat.ini").open("w") as file:
        settings.write(file)
    return path


def _item(**values):
    item = Dataset()
    item.update(values)
    return item


def write_dicom(folder, pixels, name="a"):
    """Write two levels and a label with pydicom, and return the files."""
    Path(folder).mkdir(exist_ok=True)
    shared = {f"{part}UID": generate_uid() for part in ("StudyInstance", "SeriesInstance")}
    shared["FrameOfReferenceUID"] = generate_uid()
    parts = [("VOLUME", pixels), ("VOLUME", pixels[::2, ::2]), ("LABEL", LABEL)]
    files = [str(Path(folder, f"{name}{number}.dcm").absolute()) for number in range(len(parts))]
    for file, (flavor, image) in zip(files, parts, strict=True):
        frames = [image] if flavor == "LABEL" else list(tiles_of(image).values())
        shrink = len(pixels) / len(image)
        # The spacing of the rows comes first.
        spacing = _item(PixelSpacing=[f"{size * shrink:.6g}" for size in (26e-5, 25e-5)])
        data = _item(
            **shared,
            SOPClassUID=VLWholeSlideMicroscopyImageStorage,
            SOPInstanceUID=generate_uid(),
            ImageType=["ORIGINAL", "PRIMARY", flavor, "NONE"],
            PatientName=PATIENT,
            DimensionOrganizationType="TILED_FULL",
            TotalPixelMatrixRows=image.shape[0],
            TotalPixelMatrixColumns=image.shape[1],
            SharedFunctionalGroupsSequence=[_item(PixelMeasuresSequence=[spacing])],
            OpticalPathSequence=[_item(ICCProfile=PROFILE, ObjectiveLensPower=20)],
        )
        data.file_meta = FileMetaDataset()
        data.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        data.set_pixel_data(np.stack(frames), "RGB", 8, generate_instance_uid=False)
        data.save_as(file, enforce_file_format=True)
    return files


def write_bif(path, pixels, overlap):
    """Write two levels and a label. Neighbouring tiles repeat `overlap` pixels."""
    tiles = tiles_of(pixels, TILE - overlap)
    down, across = (last + 1 for last in max(tiles))
    laid = np.vstack([np.hstack([tiles[y, x] for x in range(across)]) for y in range(down)])
    # Tiles are counted from the bottom left, to and fro.
    joints = "".join(
        f'<TileJointInfo FlagJoined="1" Confidence="100" Direction="{direction}" Tile1="{first}" '
        f'Tile2="{first + 1}" OverlapX="{x}" OverlapY="{y}"/>'
        for direction, first, x, y in (("RIGHT", 1, overlap, 0), ("UP", across, 0, overlap))
    )
    scan = f'<iScan Magnification="20" ScanRes="0.25" Z-layers="1" Barcode1D="{PATIENT}"/>'
    stitching = (
        f'<EncodeInfo Ver="2"><SlideInfo>{scan}</SlideInfo><SlideStitchInfo><ImageInfo '
        f'AOIScanned="1" Width="{TILE}" Height="{TILE}" NumRows="{down}" NumCols="{across}" '
        f'Pos-X="0" Pos-Y="0">{joints}</ImageInfo></SlideStitchInfo><AoiOrigin>'
        '<AOI0 OriginX="0" OriginY="0"/></AoiOrigin></EncodeInfo>'
    )
    pages = [
        (LABEL, "Label Image", scan),
        (laid, "level=0 mag=20 quality=95", stitching),
        (laid[::2, ::2], "level=1 mag=10 quality=95", ""),
    ]
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for image, description, xml in pages:
            tags = [(700, "B", len(xml), xml.encode())] if xml else []
            options = {"tile": (TILE, TILE), "metadata": None, "extratags": tags}
            file.write(image, description=description, compression="zlib", **options)
    return path


def write_scn(path, planes):
    """Write a macro, a label and one region: an RGB picture, or a plane for each of two stains."""
    height, width = planes[0].shape[:2]

    def image(name, size, offset, pages, shape, settings=""):
        sizes = f'sizeX="{shape[1]}" sizeY="{shape[0]}"'
        listed = "".join(
            f'<dimension {sizes} r="0" c="{c}" ifd="{n}"/>' for c, n in enumerate(pages)
        )
        return (
            f'<image name="{name}"><pixels {sizes}>{listed}</pixels><view sizeX="{size[0]}" '
            f'sizeY="{size[1]}" offsetX="{offset}" offsetY="{offset}"/><scanSettings>'
            f"<objectiveSettings><objective>20</objective></objectiveSettings>{settings}"
            "<illuminationSettings><illuminationSource>brightfield</illuminationSource>"
            "</illuminationSettings></scanSettings></image>"
        )

    stains = '<channel name="DAPI" rgb="#0000ff"/><channel name="FITC" rgb="#00ff00"/>'
    stains = f"<channelSettings>{stains}</channelSettings>" * (len(planes) > 1)
    # The macro has more pixels than a small region does.
    macro, region = picture((160, 160, 3)), (250 * width, 260 * height)
    xml = (
        '<?xml version="1.0"?><scn xmlns="http://www.leica-microsystems.com/scn/2010/10/01">'
        f'<collection sizeX="800000" sizeY="800000"><barcode>{PATIENT}</barcode>'
        + image("overall", (800000, 800000), 0, [0], macro.shape)
        + image("region", region, 13000, range(2, 2 + len(planes)), (height, width), stains)
        + '<supplementalImage type="label" ifd="1"/></collection></scn>'
    )
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for page in (macro, LABEL, *planes):
            text = xml if page is macro else None
            file.write(page, description=text, tile=(TILE, TILE), metadata=None)
    return path
