"""3DHISTECH's slides: an .mrxs file, which is only a small JPEG, and a folder of that name."""

import re
from pathlib import Path

from crfdask.errors import InputError
from crfdask.formats.read.choices import ReadOptions
from crfdask.formats.read.optional import check_local
from crfdask.formats.read.slide import SlideReader, slide_source
from crfdask.formats.reader import damaged
from crfdask.formats.source import Source

_KIND = "an MRXS slide"
_NAMES_A_FILE = re.compile(r"mirax\.(DATAFILE\.FILE_\d+|HIERARCHICAL\.INDEXFILE)")


def open_mrxs(path: str, size: int, how: ReadOptions) -> Source:
    """Open a slide by its .mrxs file."""
    check_local(path, _KIND)
    settings = Path(path).with_suffix("") / "Slidedat.ini"
    if not settings.is_file():
        raise InputError(
            f"{path} is only the thumbnail of {_KIND}, and {settings} is missing. Put the "
            "slide's folder beside it, under the same name."
        )
    if not path.endswith(".mrxs"):
        raise InputError(f"OpenSlide needs the name of {path} to end in lower case. Rename it.")
    reader = SlideReader(path, _KIND, "MRXS")
    items = reader.slide.properties
    # A viewer leaves files of its own in the folder, which must not count as a change.
    parts = sorted(settings.parent / items[key] for key in items if _NAMES_A_FILE.fullmatch(key))
    if missing := [part for part in parts if not part.is_file()]:
        raise damaged(path, f"{missing[0]} is missing")
    reader.files += map(str, [settings, *parts])
    source = slide_source(reader, how).lacking("the rest of Slidedat.ini")
    if "FLUORESCENCE" in items.get("mirax.GENERAL.SLIDE_TYPE", ""):
        source = source.lacking("the names of the stains, and any stain beyond the first three")
    return source


def open_mrxs_folder(path: str, size: int, how: ReadOptions) -> Source:
    """Open a slide by its folder."""
    if not Path(f"{path}.mrxs").is_file():
        raise InputError(
            f"{path} is the folder of {_KIND}, and {path}.mrxs is missing. Put that file beside it."
        )
    return open_mrxs(f"{path}.mrxs", size, how)
