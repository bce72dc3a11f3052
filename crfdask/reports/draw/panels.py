"""The before/after panel that previews and reports share."""

from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image
from scipy import ndimage

from crfdask.reports.crops import Crop
from crfdask.reports.draw.rendering import FILLED_COLOR, Rendering, data_url, filled_pixels
from crfdask.stored import Json

_LARGEST_VIEW = 576
_LARGEST_ZOOM = 24


def crop_options(crops: Sequence[Crop]) -> list[tuple[int, str]]:
    """Return the value and the label of each crop's button."""
    return [(number, f"{number}. {crop.label}") for number, crop in enumerate(crops, 1)]


def crop_panel(
    crop: Crop,
    before: np.ndarray,
    results: Mapping[str, np.ndarray],
    rendering: Rendering,
    limit: np.ndarray,
    unmasked: np.ndarray | None = None,
    replaced: np.ndarray | None = None,
) -> Json:
    """Return what a page needs to show one crop. A result's key says which buttons select it.

    `unmasked` is shown in place of `before`, with the damage that a mask hides from that.
    The pixels that are `replaced` are ringed.
    """
    height, width = before.shape[1:]
    # A whole multiple keeps all pixels the same size.
    zoom = min(max(_LARGEST_VIEW // max(height, width), 1), _LARGEST_ZOOM)
    seen = before if unmasked is None else unmasked
    rendering = rendering.for_crop(before)
    if replaced is not None:
        before = np.where(replaced, np.nan, before)
    return {
        "label": crop.label,
        "where": f"{crop.rectangle.describe(',')}; {rendering.stretch}",
        "size": {"width": zoom * width, "height": zoom * height},
        "before": data_url(rendering.picture(seen)),
        "marks": None if replaced is None else data_url(_rings(replaced)),
        "results": [
            {
                "condition": condition,
                "after": data_url(rendering.picture(after)),
                "residual": data_url(rendering.residual(before, after, limit)),
                "words": _change_in_words(before, after),
            }
            for condition, after in results.items()
        ],
    }


def _rings(mask: np.ndarray) -> Image.Image:
    """Return a transparent picture with a line round each marked place."""
    inner = ndimage.binary_dilation(mask, iterations=2)
    ring = ndimage.binary_dilation(inner) & ~inner
    return Image.fromarray(ring[..., None] * np.array([*FILLED_COLOR, 255], np.uint8))


def rendering_note(rendering: Rendering) -> str:
    """Say how the pictures were drawn."""
    return f"{rendering.words}. Before and after share one scale. A chequered area has no data."


def _change_in_words(before: np.ndarray, after: np.ndarray) -> str:
    change = before - after
    change = change[~np.isnan(change)]
    largest = np.abs(change).max(initial=0)
    words = "No measured pixel changed here."
    if largest:
        size = largest * np.sqrt(np.mean((change / largest) ** 2))
        words = f"RMS change {size:.3g}, mean {-change.mean():+.2g}."
    filled = int(filled_pixels(before, after).sum())
    return f"{words} Pixels filled: {filled:,}." if filled else words
