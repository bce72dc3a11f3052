"""Local paths and URLs behind one small interface. A local path is never read as a pattern."""

from crfdask.formats.location.lookup import if_present, list_folder, matches, may_be_absent, stat
from crfdask.formats.location.names import (
    absolute,
    contains,
    is_remote,
    is_web,
    join,
    name_of,
    normalise,
    parent,
    redact,
    sibling,
)
from crfdask.formats.location.reading import (
    open_file,
    read_bytes,
    read_range,
    read_ranges,
    read_remote,
)
from crfdask.formats.location.remote import inner_path, no_ranges, request, silence_seconds
from crfdask.formats.location.writing import fenced, remove, write_bytes

__all__ = [
    "absolute", "contains", "fenced", "if_present", "inner_path", "is_remote",
    "is_web", "join", "list_folder", "matches", "may_be_absent", "name_of", "no_ranges",
    "normalise", "open_file", "parent", "read_bytes", "read_range", "read_ranges", "read_remote",
    "redact", "remove", "request", "sibling", "silence_seconds", "stat", "write_bytes",
]  # fmt: skip
