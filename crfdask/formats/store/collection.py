"""Several images in one store: each a store of its own, numbered as bioformats2raw numbers them."""

import json

from crfdask.formats import location
from crfdask.formats.store.chunks import group_documents
from crfdask.formats.store.layout import PRIVATE, SCRATCH
from crfdask.stored import FORMAT_VERSION, Json, check_version

PARTS = f"{PRIVATE}/parts.json"


def read_parts(url: str) -> Json | None:
    """Return a collection's ``names``, its job's ``record`` and whether it is ``finished``."""
    try:
        parts = json.loads(location.read_bytes(location.join(url, PARTS)) or b"")
    except (ValueError, OSError):
        return None
    check_version(parts, location.redact(url))
    return parts


def write_parts(url: str, names: list[str], record: Json, *, finished: bool) -> None:
    """Describe a collection. Other programs see it only while it is `finished`."""
    zarr_format = record["settings"]["zarr_format"]
    ome: Json = {"bioformats2raw.layout": 3}
    attributes = {"ome": {"version": "0.5", **ome}} if zarr_format == 3 else ome
    documents = group_documents("", attributes, zarr_format)
    parts = {"format_version": FORMAT_VERSION, "names": names, "record": record}
    if not finished:
        for key in documents:
            location.remove(location.join(url, key))
    for key, document in (
        (documents if finished else {}) | {PARTS: parts | {"finished": finished}}
    ).items():
        content = json.dumps(document).encode()
        location.write_bytes(
            location.join(url, key), content, location.join(url, SCRATCH), sync=True
        )
