"""Several images in one store: each a store of its own, numbered as bioformats2raw numbers them."""

import json

from crfdask.formats import location
from crfdask.formats.reader import damaged, decoding
from crfdask.formats.store.chunks import group_documents
from crfdask.formats.store.layout import PRIVATE, SCRATCH
from crfdask.stored import FORMAT_VERSION, Json, check_version

PARTS = f"{PRIVATE}/parts.json"


def read_parts(url: str) -> Json | None:
    """Return a collection's ``names``, its job's ``record`` and whether it is ``finished``."""
    try:
        parts = json.loads(location.read_bytes(location.join(url, PARTS)) or b"")
    except (ValueError, PermissionError, IsADirectoryError):
        return None
    with decoding(location.join(url, PARTS)):
        check_version(parts, location.redact(url))
        names, record = parts["names"], parts["record"]
        is_sound = isinstance(parts["finished"], bool) and all(isinstance(n, str) for n in names)
        if not (is_sound and isinstance(names, list) and record["first"] in range(len(names))):
            raise damaged(location.join(url, PARTS), "its list of images is garbled")
    return parts


def write_parts(url: str, names: list[str], record: Json, *, finished: bool) -> None:
    """Describe a collection. Other programs see it only while it is `finished`."""
    zarr_format = record["settings"]["zarr_format"]
    ome: Json = {"bioformats2raw.layout": 3}
    attributes = {"ome": {"version": "0.5", **ome}} if zarr_format == 3 else ome
    documents = group_documents("", attributes, zarr_format)
    parts = {"format_version": FORMAT_VERSION, "names": names, "record": record}
    if finished:
        named = (_named(url, str(number), name) for number, name in enumerate(names))
        documents = {key: one for found in named for key, one in found.items()} | documents
    else:
        for key in documents:
            location.remove(location.join(url, key))
    for key, document in (
        (documents if finished else {}) | {PARTS: parts | {"finished": finished}}
    ).items():
        content = json.dumps(document).encode()
        location.write_bytes(
            location.join(url, key), content, location.join(url, SCRATCH), sync=True
        )


def _named(url: str, part: str, name: str) -> Json:
    """Return by key the root document of one part, with the name that viewers show."""
    for key in (f"{part}/zarr.json", f"{part}/.zattrs"):
        if stored := location.read_bytes(location.join(url, key)):
            document = json.loads(stored)
            ome = document.get("attributes", {}).get("ome", document)
            for image in ome.get("multiscales", []):
                image["name"] = name
                return {key: document}
    return {}
