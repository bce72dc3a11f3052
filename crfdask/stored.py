"""The schema of all that crfdask stores, and its migrations. Nothing is ever pickled.

Working classes attach to the schema with `stored`, so they can be renamed and moved freely.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from crfdask.errors import InputError

Json = dict[str, Any]
"""A JSON object."""
_Class = TypeVar("_Class", bound=type)

FORMAT_VERSION = 2
"""Of stores, records and exports."""
TYPED_VERSION = 1
"""Of the files that people type, noise models and pipelines, whose keys have kept their meaning."""

# The keys that each kind always has. Any other is written only where it differs from its default,
# so that default must mean what was done before the key existed.
_SCHEMA = {
    "Request": "operation sigma preset prior halo strength independent_channels psf "
    "missing_value max_gap",
    "Recipe": "image steps",
    "ImageKind": "bands dtype nodata is_rgb",
    "Step": "name operations halo",
    "Denoising": "schedule noise basis whitening",
    "Inpainting": "schedule units missing_value max_gap has_collar sampled_share",
    "Deblurring": "schedule units psf sigma",
    "Schedule": "stages prior",
    "Stage": "group variance patch stride window keep keep_in_chroma blend gain recentre "
    "weight_power weight_by_patch weight_decay softness taper gamma_shape rematch momentum "
    "noise_factor pull gap_variance self_weight",
    "NoiseModel": "band_sigmas curves spectra opponent",
    "Basis": "offset scale rotation",
    "Units": "noise basis sigma",
    "Whitening": "forward backward",
    "Layout": "shape dtype axes metadata zarr_format chunk unit mask_bands with_filled",
}
# What stands under a key that means nothing to its object, if not null.
_UNUSED = {"max_gap": 64}

# By format version and kind: a function that gives an object's keys the next version's form.
_MIGRATIONS: dict[tuple[int, str], Callable[[Json], Json]] = {}

_bindings: dict[type, tuple[str, str | None, dict[str, str]]] = {}


def stored(kind: str, operation: str | None = None, **keys: str) -> Callable[[_Class], _Class]:
    """Store a dataclass as `kind`, with `keys` for the fields whose stored names differ."""

    def bind(cls: _Class) -> _Class:
        _bindings[cls] = kind, operation, keys
        return cls

    return bind


def check_version(document: Json, name: str, newest: int = FORMAT_VERSION) -> int:
    """Return a document's format version, or refuse one that this release may misread."""
    version = document.get("format_version")
    if not isinstance(version, int) or version > newest:
        raise InputError(
            f"{name} was written by a newer crfdask: it has format version {version}, and this "
            f"release reads up to {newest}. Upgrade crfdask to use it."
        )
    return version


def stored_keys(value: Any) -> Json:
    """Return the attributes of a `stored` object under their stored keys."""
    kind, operation, keys = _bindings[type(value)]
    items: Json = {key: _UNUSED.get(key) for key in _SCHEMA.get(kind, "").split()}
    items |= {"operation": operation} if operation else {}
    for field in dataclasses.fields(value):
        key, item = keys.get(field.name, field.name), getattr(value, field.name)
        if key in items or item != field.default:
            items[key] = item
    return items


def from_stored_keys(kind: str, items: Json, version: int) -> Any:
    """Undo `stored_keys`, for an object that was written with any earlier format version."""
    for older in range(version, FORMAT_VERSION):
        items = _MIGRATIONS.get((older, kind), dict)(items)
    cls = {bound[:2]: cls for cls, bound in _bindings.items()}[kind, items.get("operation")]
    names = {_bindings[cls][2].get(f.name, f.name): f.name for f in dataclasses.fields(cls)}
    unused = set(_SCHEMA.get(kind, "").split()) - set(names)
    return cls(**{names[key]: item for key, item in items.items() if key not in unused})


def to_json(value: Any) -> Any:
    """Return a value made of dicts, lists, strings and finite numbers."""
    if type(value) in _bindings:
        items = {key: to_json(item) for key, item in stored_keys(value).items()}
        return {"kind": _bindings[type(value)][0], **items}
    if isinstance(value, np.ndarray | np.generic):
        return to_json(value.tolist())
    if isinstance(value, tuple | list):
        return [to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"kind": "float", "value": str(value)}
    return value


def from_json(value: Any, version: int = FORMAT_VERSION) -> Any:
    """Undo `to_json`. Lists come back as tuples."""
    if isinstance(value, list):
        return tuple(from_json(item, version) for item in value)
    if not isinstance(value, dict):
        return value
    items = {key: from_json(item, version) for key, item in value.items() if key != "kind"}
    try:
        if value["kind"] == "float":
            return float(value["value"])
        return from_stored_keys(value["kind"], items, version)
    except (KeyError, TypeError) as error:
        raise InputError(
            f"The stored settings are damaged or come from a newer crfdask ({error}). "
            "Upgrade crfdask, or make them again."
        ) from None


def as_tuples(array: np.typing.ArrayLike) -> tuple:
    """Return an array as nested tuples of floats, which a frozen dataclass can hold."""
    return from_json(np.asarray(array, float).tolist())
