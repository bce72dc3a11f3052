"""From a layer to the file and the region that it shows, and from a preview back to layers."""

import contextlib
import itertools
from pathlib import Path
from typing import Any, NamedTuple

import dask.array
import numpy as np

import crfdask
from crfdask.napari_plugin.reader import KEY, Origin

LARGEST_SIDE = 1024
_LOOKS = ("colormap", "contrast_limits", "gamma", "blending", "units", "rotate", "shear", "affine")


class View(NamedTuple):
    """The arguments of `crfdask.Preview.region`, and whether they leave out some of the window."""

    rows: slice
    columns: slice
    plane: tuple[int, ...]
    is_cut: bool


def origin_of(layer: Any, folder: Path) -> Origin:
    """Return the file behind a layer. One that has none is first saved into `folder`."""
    if isinstance(known := layer.metadata.get(KEY), Origin):
        return known
    data = layer.data[0] if layer.multiscale else layer.data
    bands: int | str = "rgb" if layer.rgb else 0
    with contextlib.suppress(crfdask.InputError):
        # The file has the metadata that the output should keep, if the layer still shows it.
        image = crfdask.open_image(layer.source.path or "")
        is_alike = image.axes.endswith("YXC" if layer.rgb else "YX")
        is_alike &= layer.rgb or image.channel_axis is None
        if is_alike and image.data.shape == data.shape and _shows(image.data, data):
            return Origin(layer.source.path, bands)
    data = dask.array.asarray(data)
    data = data[..., :3] if layer.rgb else data
    path = folder / f"{dask.base.tokenize(data)}.npy"
    if not path.exists():
        draft = path.with_suffix(".part")
        data.store(np.lib.format.open_memmap(draft, "w+", data.dtype, data.shape))
        draft.rename(path)
    return Origin(str(path), bands, "Q" * (layer.ndim - 2) + "YX" + "S" * layer.rgb)


def _shows(file: Any, data: Any) -> bool:
    """Tell whether a layer has a file's pixels. One in memory may have been edited or turned."""
    return not isinstance(data, np.ndarray) or np.array_equal(file, data, equal_nan=True)


def view_of(viewer: Any, layer: Any) -> View:
    """Return the visible part of a layer, or its middle if that would take too long."""
    if tuple(viewer.dims.displayed) != tuple(range(viewer.dims.ndim))[-2:]:
        raise crfdask.InputError("A preview needs the 2D view of rows and columns. Go back to it.")
    shape, camera = layer.level_shapes[0], viewer.scene.camera
    # Not the layer's own `corner_pixels`, which napari widens to whole chunks.
    half = np.array(viewer.canvas.size) / camera.zoom / 2
    sides = itertools.product((-1, 1), repeat=2)
    world = [(*viewer.dims.point[:-2], *(camera.center[-2:] + half * side)) for side in sides]
    corners = np.array([layer.world_to_data(point) for point in world]) + 0.5
    spans, is_cut = [], False
    for places, size in zip(corners.T[-2:], shape[-2:], strict=True):
        start, stop = max(int(places.min()), 0), min(int(np.ceil(places.max())), int(size))
        if stop <= start:
            raise crfdask.InputError(f"{layer.name} is out of sight. Move the view to it.")
        spare = max(stop - start - LARGEST_SIDE, 0)
        spans.append(slice(start + spare // 2, stop - (spare + 1) // 2))
        is_cut |= spare > 0
    point = np.rint(layer.world_to_data(viewer.dims.point))
    plane = [int(np.clip(at, 0, size - 1)) for at, size in zip(point[:-2], shape, strict=False)]
    has_slider = getattr(layer.metadata.get(KEY), "bands", None) == "slider"
    return View(spans[0], spans[1], tuple(plane[: len(plane) - has_slider]), is_cut)


def show_preview(viewer: Any, layer: Any, origin: Origin, view: View, pixels: np.ndarray) -> list:
    """Lay restored pixels over a layer, and over the other channels of its file."""
    origins = [(other, other.metadata.get(KEY)) for other in viewer.layers if other is not layer]
    sisters = [(one, its) for one, its in origins if getattr(its, "path", None) == origin.path]
    shown = [(one, its) for one, its in [(layer, origin), *sisters] if one.visible or one is layer]
    added = []
    for number, (one, its) in enumerate(shown):
        corner = [*view.plane, *[0] * (its.bands == "slider"), view.rows.start, view.columns.start]
        looks = {name: getattr(one, name) for name in _LOOKS}
        # The first hides the input beneath it, and further channels add to that one.
        looks["blending"] = "additive" if number else "translucent_no_depth"
        added.append(
            viewer.add_image(
                its.arranged(pixels[(None,) * len(view.plane)]),
                name=f"{one.name} preview",
                rgb=one.rgb,
                scale=one.scale,
                translate=one.translate + np.array(corner) @ (one.rotate * one.scale).T,
                **looks,
            )
        )
    return added
