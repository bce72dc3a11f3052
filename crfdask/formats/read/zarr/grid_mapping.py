"""CF's grid mappings: which one is an array's, and the CRS that its parameters describe."""

import re

from crfdask.stored import Json

_METRES = {"(m|met(er|re)s?)?": 1.0, "km|kilomet(er|re)s?": 1000.0}


def mapping_name(stated: object, dimensions: list[str | None]) -> str | None:
    """Return the mapping of the grid's own axes, from ``crs`` or ``crs: x y wgs84: lat lon``."""
    if not isinstance(stated, str):
        return None
    first, *rest = re.split(r"(\S+?)\s*:", stated)
    if not rest:
        return first.strip()
    pairs = zip(rest[::2], rest[1::2], strict=True)
    return next((name for name, axes in pairs if set(axes.split()) & set(dimensions)), None)


def crs_of_parameters(mapping: Json, unit: str) -> tuple[str | None, float]:
    """Return the WKT, if CF defines one, and the size in it of the coordinates' `unit`."""
    import pyproj

    kind, unit = mapping["grid_mapping_name"], unit.strip().lower()
    if str(kind).endswith("latitude_longitude"):
        factor = 1.0 if not unit or unit.startswith("degree") else None
    elif kind == "geostationary" and unit.startswith("rad"):
        factor = mapping.get("perspective_point_height")
    else:
        factor = next((size for name, size in _METRES.items() if re.fullmatch(name, unit)), None)
    if factor is None:
        return None, 1.0
    try:
        # CF states these in the coordinates' unit, and pyproj takes them for metres.
        shifts = {
            k: mapping[k] * factor for k in ("false_easting", "false_northing") if k in mapping
        }
        return pyproj.CRS.from_cf(mapping | shifts).to_wkt(), float(factor)
    except (pyproj.exceptions.CRSError, LookupError, TypeError, ValueError):
        return None, 1.0
