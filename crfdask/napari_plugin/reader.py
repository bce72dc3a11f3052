"""A file as napari's layers: lazy, with levels, pixel size and channels."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import crfdask

KEY = "crfdask"
"""Under this key, a layer's metadata holds the `Origin` of its pixels."""
LayerData = tuple[Any, dict[str, Any], str]
# napari holds the smallest level whole, and sends it to the graphics card in one piece.
_LARGEST_TOP, _LARGEST_PLAIN = 2048, 4096
_MOST_LAYERS = 8
_COLORS = ("green", "magenta", "cyan", "red", "yellow", "blue", "orange", "gray")


@dataclass(frozen=True)
class Origin:
    """Which part of which file a layer shows.

    Attributes
    ----------
    bands
        The number of the one band that it shows, ``rgb`` for three as its last axis, or ``slider``
        for all as the axis before the rows.
    axes
        The file's axes, if it does not name them.
    """

    path: str
    bands: int | str
    axes: str | None = None

    def arranged(self, pixels: Any) -> Any:
        """Return (..., band, row, column) with the layer's axes."""
        if self.bands == "rgb":
            return np.moveaxis(pixels, -3, -1)
        return pixels if self.bands == "slider" else pixels[..., self.bands, :, :]


def get_reader(path: str | list[str]) -> Callable[..., list[LayerData]] | None:
    """Return the reader, for one file. Its errors say more than declining the file would."""
    return None if isinstance(path, list) else read


def read(path: str) -> list[LayerData]:
    """Return one layer for a colour picture or for many bands, and otherwise one for each band."""
    path = path if "://" in path else os.path.abspath(path)  # noqa: PTH100
    image = crfdask.open_image(path)
    metadata, channel = image.metadata, image.channel_axis
    lead = [a for n, a in enumerate(image.axes) if a not in "YX" and n != channel]
    levels = _completed([_band_before_rows(level, image) for level in image.levels])
    count, name = levels[0].shape[-3], path.split("?")[0].rstrip("/\\").replace("\\", "/")
    name = name.rsplit("/", 1)[-1]
    kinds: list[int | str] = list(range(count))
    if metadata.color == "rgb" and count == 3:
        kinds = ["rgb"]
    elif count > _MOST_LAYERS:
        kinds, lead = ["slider"], [*lead, "C"]
    layers = []
    for kind in kinds:
        origin = Origin(path, kind)
        data = [origin.arranged(level) for level in levels]
        options = {"name": name, "rgb": kind == "rgb", "multiscale": len(data) > 1}
        options |= _placing(metadata, [*lead, "Y", "X"]) | {"metadata": {KEY: origin}}
        options |= _contrast(data[-1], len(lead), metadata.nodata, kind == "rgb")
        if isinstance(kind, int) and count > 1:
            label = metadata.band_names[kind] if metadata.band_names else ""
            color = f"#{metadata.band_colors[kind]}" if metadata.band_colors else _COLORS[kind]
            options |= {
                "name": f"{name} {label or kind}",
                "colormap": color,
                "blending": "additive",
            }
        elif metadata.color == "inverted":
            options["colormap"] = "gray_r"
        layers.append((data if len(data) > 1 else data[0], options, "image"))
    return layers


def _band_before_rows(data: Any, image: Any) -> Any:
    data = abs(data) if data.dtype.kind == "c" else data
    last = [image.axes.index(letter) for letter in "YX"]
    if image.channel_axis is None:
        return np.moveaxis(data, last, [-2, -1])[..., None, :, :]
    return np.moveaxis(data, [image.channel_axis, *last], [-3, -2, -1])


def _completed(levels: list[Any]) -> list[Any]:
    """Continue a pyramid that stops short, by leaving out rows and columns."""
    if max(levels[-1].shape[-2:]) > _LARGEST_PLAIN:
        while max(levels[-1].shape[-2:]) > _LARGEST_TOP:
            levels.append(levels[-1][..., ::2, ::2])
    return levels


def _placing(metadata: Any, axes: list[str]) -> dict[str, Any]:
    if not all(metadata.micrometers(axis) for axis in "YX"):
        return {}
    steps = [metadata.micrometers(axis) for axis in axes]
    return {
        "scale": [step or 1 for step in steps],
        "units": ["micrometer" if step else "pixel" for step in steps],
    }


def _contrast(top: Any, lead: int, nodata: float | None, is_rgb: bool) -> dict[str, Any]:
    """Stretch the middle plane's signal, which nodata and hot pixels would otherwise flatten."""
    if top.dtype == bool or (is_rgb and top.dtype == np.uint8):
        return {}
    values = np.asarray(top[tuple(size // 2 for size in top.shape[:lead])])
    values = values[np.isfinite(values) & (values != nodata)].astype(float)
    low, high = np.percentile(values, [0.01, 99.99]) if values.size else (0, 0)
    return {"contrast_limits": [low, high if high > low else low + max(abs(low), 1)]}
