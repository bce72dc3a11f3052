"""A slide's label and macro pictures. They may name a patient, so they travel only on request."""

import io
from collections.abc import Mapping

import numpy as np

from crfdask.formats import location
from crfdask.formats.read.opening import open_source
from crfdask.formats.reader import decoding
from crfdask.formats.source import Source
from crfdask.formats.store.layout import LABELS, SCRATCH
from crfdask.stored import Json

Labels = Mapping[str, np.ndarray]
"""By ``label`` or ``macro``: 8-bit RGB, as (y, x, 3)."""
_NAMES = {"label": "label", "macro": "macro", "overview": "macro"}
_KINDS = ("label", "macro")


def label_names(source: Source) -> list[str]:
    """Return which of the two pictures a file or a store of ours has."""
    return list(_label_series(source)) or list(_of_store(source))


def read_labels(source: Source) -> Labels:
    """Return the pictures of a file, or of a store of ours."""
    found = _label_series(source).items()
    pictures = {name: _as_rgb(open_source(source.path, series=place)) for name, place in found}
    return pictures or _of_store(source)


def left_behind(names: list[str]) -> dict[str, bool]:
    """Return the warning for pictures that nobody asked to keep, with whether it applies."""
    verb, them = ("pictures stay", "them") if len(names) > 1 else ("picture stays", "it")
    return {
        f"The slide's {' and '.join(names)} {verb} behind, because labels may name patients. "
        f"--keep-label keeps {them}.": bool(names)
    }


def _label_series(source: Source) -> dict[str, int]:
    places = () if source.series in source.side_pictures else sorted(source.side_pictures)
    words = {source.series_names[n].lower().removesuffix(" image"): n for n in places}
    return {name: words[word] for word, name in _NAMES.items() if word in words}


def _as_rgb(picture: Source) -> np.ndarray:
    pixels = picture.read((0,) * (len(picture.shape) - 3), slice(None), slice(None)).pixels
    if pixels.dtype != np.uint8:
        pixels = np.rint(pixels * (255 / max(pixels.max(), 1))).astype(np.uint8)
    return np.moveaxis(pixels[:3] if len(pixels) > 2 else pixels[[0, 0, 0]], 0, -1)


def _place(store: str, name: str) -> str:
    return location.join(store, f"{LABELS}/{name}.png")


def _of_store(source: Source) -> Labels:
    is_ours = source.reader.is_store and source.metadata.history
    return stored_labels(source.path, source.metadata.history[-1]) if is_ours else {}


def stored_labels(store: str, record: Json) -> Labels:
    """Return the pictures that a store with this record holds."""
    from PIL import Image

    pictures = {}
    for name in _KINDS if record.get("encoding", {}).get("keep_label") else ():
        if (content := location.read_bytes(_place(store, name))) is not None:
            with decoding(_place(store, name)):
                pictures[name] = np.asarray(Image.open(io.BytesIO(content), formats=["PNG"]))
    return pictures


def store_labels(store: str, pictures: Labels) -> None:
    """Make these the pictures of a store, in place of any that it had."""
    from PIL import Image

    for name in _KINDS:
        if name in pictures:
            Image.fromarray(pictures[name]).save(content := io.BytesIO(), "PNG")
            scratch = location.join(store, SCRATCH)
            location.write_bytes(_place(store, name), content.getvalue(), scratch, sync=True)
        else:
            location.remove(_place(store, name))
