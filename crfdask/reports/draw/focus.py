"""The focus map as a picture, in bands of equal blur."""

import math

import numpy as np
from PIL import Image

from crfdask.formats import Source
from crfdask.reports.draw.plots import ticks
from crfdask.reports.draw.rendering import band_label, data_url
from crfdask.solver.operations.deblur.focus.field import FocusMap
from crfdask.solver.operations.deblur.focus.follower import Follower
from crfdask.solver.recipe import Recipe
from crfdask.stored import Json

_SIDE = 440
_RAMP = np.array([(30, 58, 138), (20, 160, 150), (253, 224, 71)])  # From sharp to soft.


def focus_panels(recipe: Recipe, source: Source) -> list[Json]:
    """Return what a page needs to draw each focus map that a recipe follows."""
    return [
        _panel(one.focus, f" in {band_label(source, band)}" * (len(step.restorers) > 1))
        for step in recipe.steps
        for band, one in enumerate(step.restorers)
        if isinstance(one, Follower)
    ]


def _panel(focus: FocusMap, where: str) -> Json:
    step = max(focus.shape) / _SIDE
    widths = focus.at(*(np.linspace(0, size - 1, math.ceil(size / step)) for size in focus.shape))
    edges = ticks(float(np.min(focus.widths)), float(np.max(focus.widths)))
    places = np.linspace(0, len(_RAMP) - 1, len(edges) - 1)
    colors = np.transpose([np.interp(places, range(len(_RAMP)), part) for part in _RAMP.T])
    colors = colors.astype(np.uint8)
    return {
        "picture": data_url(Image.fromarray(colors[np.digitize(widths, edges[1:-1])])),
        "aspect": focus.shape[1] / focus.shape[0],
        "legend": [
            {"label": f"{low:.2g} to {high:.2g}", "color": f"#{color.tobytes().hex()}"}
            for low, high, color in zip(edges[:-1], edges[1:], colors, strict=True)
        ],
        "words": f"The blur that is undone{where}: a Gaussian's standard deviation, in pixels.",
    }
