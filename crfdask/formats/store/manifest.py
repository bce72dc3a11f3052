"""Refusing a garbled manifest, before any of its numbers sizes an array or a loop."""

import math
from typing import Any

from crfdask.formats.read.opening import MAX_BANDS, MAX_SAMPLES, MAX_SIDE
from crfdask.formats.reader import damaged
from crfdask.formats.store.chunks import chunk_and_unit, level_unit_for
from crfdask.formats.store.compressors import ZARR_2_OPTIONS, ZARR_3_OPTIONS
from crfdask.formats.store.layout import StoreLayout
from crfdask.stored import Json

_COMPRESSORS: dict[int, Json] = {2: ZARR_2_OPTIONS, 3: ZARR_3_OPTIONS}


def check_layout(path: str, layout: StoreLayout, record: Json) -> None:
    """Raise `DamagedInput` unless a layout is possible, and agrees with its run's record."""
    shape, axes = layout.shape, layout.axes
    tests = {
        "shape": lambda: _is_shape(shape) and list(shape) == list(record.get("shape", shape)),
        "type": lambda: layout.dtype.kind in "biufc",
        "list of axes": lambda: (
            axes.isalpha()
            and axes.count("X") == axes.count("Y") == 1
            and len(layout.lead_letters) == len(shape) - 3
        ),
        "chunk size": lambda: (
            _is_count(layout.chunk)
            and _is_count(layout.unit)
            and not layout.unit % layout.chunk
            and layout.level_unit == level_unit_for(record.get("shard"))
            and (
                "tile" not in record
                or (layout.chunk, layout.unit)
                == chunk_and_unit(record["tile"], layout.zarr_format, record.get("shard"))
            )
        ),
        "compression": lambda: layout.compressor in _COMPRESSORS[layout.zarr_format],
        "mask": lambda: layout.mask_bands in (0, 1, shape[-3]) and layout.with_filled in (0, 1),
    }
    _check(path, tests)


def check_record(path: str, record: Json) -> None:
    """Raise `DamagedInput` unless a run's record has what continuing it needs."""
    tests = {
        "shape": lambda: _is_shape(record["shape"]),
        "input": lambda: (
            isinstance(record["input"]["path"], str)
            and isinstance(record["mask"] or {}, dict)
            and "fingerprint" in record["input"]
        ),
        "version": lambda: (
            isinstance(record["version"], str) and _is_count(record["format_version"])
        ),
        "count of pixels": lambda: all(
            record.get(name, 0) >= 0 for name in ("pixels_filled", "pixels_left")
        ),
        "encoding": lambda: isinstance(record.get("encoding", {}), dict),
        "list of steps": lambda: (
            isinstance(record["settings"]["steps"], list)
            and "series" in record["settings"]
            and all(isinstance(step["operation"], str) for step in record["settings"]["steps"])
        ),
        "tile size": lambda: (
            "parts" in record
            or (
                _is_count(record["tile"])
                and all(0 <= n < MAX_SIDE for n in record.get("stack", ()))
                and isinstance(record["recipe"]["recipe"], dict)
            )
        ),
    }
    _check(path, tests)


def _check(path: str, tests: Json) -> None:
    for name, test in tests.items():
        try:
            is_sound = test()
        except (TypeError, ValueError, LookupError, AttributeError):
            is_sound = False
        if not is_sound:
            raise damaged(path, f"the {name} in it is garbled")


def _is_count(value: Any) -> bool:
    return type(value) is int and value > 0


def _is_shape(shape: Any) -> bool:
    is_whole = len(shape) > 2 and all(map(_is_count, shape))
    return is_whole and (
        max(shape[-2:]) <= MAX_SIDE and shape[-3] <= MAX_BANDS and math.prod(shape) <= MAX_SAMPLES
    )
