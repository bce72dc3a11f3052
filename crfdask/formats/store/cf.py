"""The metadata of a georeferenced store: a CF group for each level."""

import base64
import functools
import json
import math
import struct

import numpy as np

from crfdask.formats.metadata import Metadata
from crfdask.formats.quiet import silenced
from crfdask.formats.store.chunks import SmallArray, group_documents
from crfdask.formats.store.layout import BANDS, OVERVIEWS, StoreLayout
from crfdask.stored import Json

_LAYER_MEANINGS = {"filled": "measured filled", "masked": "valid masked"}
_MULTISCALES = {"uuid": "d35379db-88df-4056-af3a-620245f8e347", "name": "multiscales"}


def cf_documents(layout: StoreLayout, attributes: Json) -> Json:
    """Return every object that describes the store, by key, with the root's own document last."""
    documents: Json = {}
    overviews: Json = {}
    zarr_format = layout.zarr_format
    if layout.levels > 1:
        documents = group_documents(OVERVIEWS, _multiscales(layout), zarr_format)
        overviews = _nodes(documents, "")
        documents |= _gdal_overviews(layout)
    for level in reversed(range(layout.levels)):
        # GDAL opens a group as one image only if it lists one raster, so these stand apart.
        if extra := list(layout.layers)[1:]:
            name, arrays = layout.group(extra[0], level), _cf_arrays(layout, extra, level)
            documents |= arrays | _group(name, {}, _nodes(arrays, name), zarr_format)
        name, arrays = layout.group("image", level), _cf_arrays(layout, ["image"], level)
        members = _nodes(arrays, name)
        if level:
            group = _group(name, {}, members, zarr_format)
            # The root has a level's arrays within its entry: zarr-python looks there, and GDAL not.
            overviews[name] = _nodes(group, "")[name] | _inline(members)
        else:
            group = _group(name, attributes, members | overviews, zarr_format)
        documents |= arrays | group
    return documents


def _nodes(documents: Json, group: str) -> Json:
    """Return each array or group as one document with its attributes, by its path in `group`."""
    nodes: Json = {}
    for key, document in documents.items():
        path, _, file = key.rpartition("/")
        if file in ("zarr.json", ".zarray", ".zgroup"):
            apart = {} if file == "zarr.json" else {"attributes": documents[f"{path}/.zattrs"]}
            nodes[path.removeprefix(f"{group}/")] = document | apart
    return nodes


def _inline(nodes: Json) -> Json:
    inline = {"kind": "inline", "must_understand": False, "metadata": nodes}
    return {"consolidated_metadata": inline}


def _group(name: str, attributes: Json, nodes: Json, zarr_format: int) -> Json:
    """Return the documents of a CF group, with those of its `nodes` consolidated."""
    prefix = f"{name}/" if name else ""
    group = group_documents(name, {"Conventions": "CF-1.8", **attributes}, zarr_format)
    if zarr_format == 3:
        return {key: document | _inline(nodes) for key, document in group.items()}
    listed = {key.removeprefix(prefix): document for key, document in group.items()}
    for path, node in nodes.items():
        described = {key: value for key, value in node.items() if key != "attributes"}
        listed[f"{path}/{'.zarray' if 'shape' in node else '.zgroup'}"] = described
        listed[f"{path}/.zattrs"] = node["attributes"]
    return {f"{prefix}.zmetadata": {"zarr_consolidated_format": 1, "metadata": listed}} | group


def _multiscales(layout: StoreLayout) -> Json:
    outer = len(layout.dimensions)
    halved = {"scale": [1.0] * outer + [2.0, 2.0], "translation": [0.0] * (outer + 2)}
    levels = [{"asset": "1"}] + [
        {"asset": str(level), "derived_from": str(level - 1), "transform": halved}
        for level in range(2, layout.levels)
    ]
    return {
        "zarr_conventions": [_MULTISCALES],
        "multiscales": {"layout": levels, "resampling_method": "average"},
    }


def _gdal_overviews(layout: StoreLayout) -> Json:
    """Return the side file in which GDAL looks for an array's overviews: a VRT of the levels."""
    from rasterio.dtypes import dtype_rev, typename_fwd

    *outer, height, width = layout.array("", "image", 1).shape
    if len(outer) > 1 or layout.dtype.name not in dtype_rev:
        return {}

    def source(tag: str, level: int, band: int) -> str:
        file = f'<SourceFilename relativeToVRT="1">../{OVERVIEWS}/{level}</SourceFilename>'
        return f"<{tag}>{file}<SourceBand>{band}</SourceBand></{tag}>"

    nodata, kind = layout.metadata.nodata, typename_fwd[dtype_rev[layout.dtype.name]]
    lines = [f'<VRTDataset rasterXSize="{width}" rasterYSize="{height}">']
    for band in range(1, math.prod(outer) + 1):
        lines += [f'<VRTRasterBand dataType="{kind}" band="{band}">']
        lines += [f"<NoDataValue>{nodata!r}</NoDataValue>"] * (nodata is not None)
        lines += [source("SimpleSource", 1, band)]
        lines += [source("Overview", level, band) for level in range(2, layout.levels)]
        lines += ["</VRTRasterBand>"]
    described = ".zarray" if layout.zarr_format == 2 else "zarr.json"
    return {f"image/{described}.image.ovr": "\n".join([*lines, "</VRTDataset>"]).encode()}


def _at_level(metadata: Metadata, level: int) -> Metadata:
    """Return the georeferencing of a level. RPCs describe the full resolution only."""
    if not level:
        return metadata
    step = 2**level
    transform = metadata.transform and [
        term if place in (2, 5) else term * step for place, term in enumerate(metadata.transform)
    ]
    gcps = [p | {"row": p["row"] / step, "col": p["col"] / step} for p in metadata.gcps]
    return metadata.replace(transform=transform, gcps=gcps, rpcs={})


def _cf_arrays(layout: StoreLayout, layers: list[str], level: int) -> Json:
    metadata, zarr_format = _at_level(layout.metadata, level), layout.zarr_format
    name = layout.group(layers[0], level)
    prefix = f"{name}/" if name else ""
    scalar = SmallArray(f"{prefix}spatial_ref", np.array(0, np.int32), zarr_format)
    documents = scalar.documents([], _spatial_ref(metadata))
    for dimension, (values, labels) in _coordinates(layout, level).items():
        coordinate = SmallArray(prefix + dimension, values, zarr_format)
        documents |= coordinate.documents([dimension], labels)
    for layer in layers:
        described: Json = {"grid_mapping": "spatial_ref", "coordinates": "spatial_ref"}
        if metadata.crs:
            described["_CRS"] = {"wkt": metadata.crs}
        if layer == "image":
            described |= _cf_bands(layout)
        else:
            described |= {"flag_values": [0, 1], "flag_meanings": _LAYER_MEANINGS[layer]}
        dimensions = [*layout.dimensions, "y", "x"]
        if layout.layers[layer] != layout.layers["image"]:
            dimensions[-3] = "mask_band"
        documents |= layout.array("", layer, level).documents(dimensions, described)
    return documents


def is_rotated(metadata: Metadata) -> bool:
    """Return whether the pixel grid is at an angle to the map's axes."""
    return metadata.transform is not None and any(metadata.transform[i] for i in (1, 3))


def _coordinates(layout: StoreLayout, level: int) -> dict[str, tuple[np.ndarray, Json]]:
    metadata, (height, width) = _at_level(layout.metadata, level), layout.size(level)
    coordinates: dict[str, tuple[np.ndarray, Json]] = {}
    if metadata.transform is not None and not is_rotated(metadata):
        a, _, c, _, e, f = metadata.transform
        _, across, down = _cf_crs(metadata.crs)
        x, y = c + a * (np.arange(width) + 0.5), f + e * (np.arange(height) + 0.5)
        coordinates["x"] = x, {"axis": "X", **across}
        coordinates["y"] = y, {"axis": "Y", **down}
    for dimension, (axis,) in layout.dimensions.items():
        labelled = metadata.coordinates.get("C" if axis == BANDS else layout.lead_letters[axis])
        if labelled:
            coordinates[dimension] = np.array(labelled["values"]), labelled["attrs"]
    return coordinates


@functools.lru_cache(1)
def _cf_crs(wkt: str | None) -> tuple[Json, Json, Json]:
    """Return a CRS in CF's words: the attributes of its grid mapping, of x and of y."""
    import pyproj

    x, y = ({"standard_name": f"projection_{axis}_coordinate"} for axis in "xy")
    try:
        crs = pyproj.CRS.from_wkt(wkt or "")
        with silenced(UserWarning):  # Of parameters that CF lacks. The WKT has them.
            mapping = crs.to_cf()
        size = crs.axis_info[0].unit_conversion_factor
    except (pyproj.exceptions.CRSError, LookupError):
        return {}, x, y
    if not crs.is_geographic:
        units = {"units": "m" if size == 1 else f"{size!r} m"}
        return mapping, x | units, y | units
    names, angles = ("longitude", "latitude"), ("degrees_east", "degrees_north")
    if mapping.get("grid_mapping_name") == "rotated_latitude_longitude":
        names, angles = ("grid_longitude", "grid_latitude"), ("degrees", "degrees")
    if not math.isclose(size, math.radians(1)):
        angles = (f"{size!r} radian", f"{size!r} radian")
    x, y = ({"standard_name": n, "units": u} for n, u in zip(names, angles, strict=True))
    return mapping, x, y


def _spatial_ref(metadata: Metadata) -> Json:
    """Return the attributes of the grid mapping, with GCPs and RPCs where rioxarray looks."""
    described: Json = {}
    if wkt := metadata.crs or metadata.gcp_crs:
        described = _cf_crs(wkt)[0] | {"crs_wkt": wkt, "spatial_ref": wkt}
    if metadata.transform is not None:
        described["GeoTransform"] = " ".join(
            repr(metadata.transform[i]) for i in (2, 0, 1, 5, 3, 4)
        )
    if metadata.gcps:
        features = [
            {
                "type": "Feature",
                "properties": {key: point[key] for key in ("id", "info", "row", "col")},
                "geometry": {"type": "Point", "coordinates": [point[key] for key in "xyz"]},
            }
            for point in metadata.gcps
        ]
        described["gcps"] = json.dumps({"type": "FeatureCollection", "features": features})
    if metadata.rpcs:
        from rasterio.rpc import RPC

        described["rpcs"] = json.dumps(RPC.from_gdal(metadata.rpcs).to_dict())
    return described


def _cf_bands(layout: StoreLayout) -> Json:
    metadata = layout.metadata
    described: Json = {}
    if names := metadata.band_names:
        names = [*names, metadata.extra_band] if metadata.extra_band else names
        described["long_name"] = names if len(names) > 1 else names[0]
    # CF has one value for all bands. Differing ones go where rioxarray puts them.
    packing = {"scales": metadata.scales, "offsets": metadata.offsets}
    if any(len(set(values)) > 1 for values in packing.values()):
        described |= packing
    elif metadata.scales:
        described |= {"scale_factor": metadata.scales[0], "add_offset": metadata.offsets[0]}
    if len(set(metadata.units)) == 1:
        described["units"] = metadata.units[0]
    if layout.zarr_format == 3 and metadata.nodata is not None:
        # Zarr 3 always has a fill value, so xarray takes "no data" from here, floats as bytes.
        packed = base64.b64encode(struct.pack("<d", metadata.nodata)).decode()
        described["_FillValue"] = packed if layout.dtype.kind == "f" else int(metadata.nodata)
    return described
