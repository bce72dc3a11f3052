"""Put into a finished TIFF the tags that its writer cannot write, such as the EXIF directory.

The writer leaves stand-ins, which are replaced here. So no directory moves, and a COG stays one.
"""

import os
from collections.abc import Mapping
from pathlib import Path

from crfdask.formats import directories
from crfdask.formats.directories import BYTE, IPTC, UNDEFINED, XMP, Dialect, Directory, Entry
from crfdask.formats.metadata import Metadata
from crfdask.formats.read.embedded import DESCRIPTIVE_TAGS

Replacements = Mapping[int, tuple[int, Entry | Directory]]
"""By the code of a stand-in: the code and the value that take its place."""


def embedded_tags(metadata: Metadata) -> Directory:
    """Return the tags that hold an image's XMP, IPTC and EXIF, the most important first."""
    tags: Directory = {}
    if metadata.xmp:
        tags[XMP] = Entry(BYTE, metadata.xmp)
    if metadata.iptc:
        tags[IPTC] = Entry(UNDEFINED, metadata.iptc)
    first = directories.from_exif(metadata.exif) if metadata.exif else {}
    return tags | {
        code: first[code] for code in sorted(first, key=_rank) if code in DESCRIPTIVE_TAGS
    }


def _rank(code: int) -> tuple[bool, int]:
    return code not in (directories.EXIF, directories.GPS), code


def replace_tags(path: Path, directory: int, replacements: Replacements) -> None:
    """Change the directory at this position. Long values go to the end of the file."""
    with path.open("r+b") as file:
        dialect = Dialect.of(file.read(4))
        rows = {
            row[0]: dialect.row.pack(*row)
            for row in directories.read_rows(file, directory, dialect)
        }
        for stand_in, (code, entry) in replacements.items():
            del rows[stand_in]
            file.write(bytes(file.seek(0, os.SEEK_END) % 2))
            rows[code], value = directories.pack_entry(code, entry, file.tell(), dialect)
            file.write(value)
        file.seek(directory + dialect.length.size)
        file.write(b"".join(rows[code] for code in sorted(rows)))
