"""The one check of all readers: what a file declares against what is delivered of it."""

import math

from crfdask.formats.source import Source

IMAGES, PLANES = "images", "planes"
_NOUNS = {"X": "columns", "Y": "rows", "Z": "focal planes", "T": "time points", "C": "channels"}
_NOUNS |= {IMAGES: IMAGES, PLANES: PLANES}


def with_missing_named(source: Source) -> Source:
    """Name as unread whatever `Source.declared` counts and the reader's array lacks."""
    sizes = dict(zip(source.stored_axes, source.reader.shape, strict=True))
    along = {axis: count for axis, count in source.declared.items() if len(axis) == 1}
    # A reader may give an axis another letter, so only a shortfall in all of them counts.
    is_short = math.prod(along.values()) > math.prod(source.reader.shape)
    counts = {axis: sizes.get(axis, 1) for axis in along if is_short}
    counts |= {IMAGES: len(source.series_names), PLANES: math.prod(source.shape[:-3])}
    return source.lacking(
        *(
            f"{declared - counts[key]:,} of the {declared:,} "
            f"{_NOUNS.get(key, f'steps along {key}')} that the file declares"
            for key, declared in source.declared.items()
            if declared > counts.get(key, declared)
        )
    )


def with_absent_planes(source: Source, present: int, planned: int) -> Source:
    """Say that the reader gives zeros for planes which the file leaves out."""
    remark = f"The file holds {present:,} of its {planned:,} planes. The rest read as zero."
    return source.replace(remarks=(*source.remarks, remark)) if present < planned else source
