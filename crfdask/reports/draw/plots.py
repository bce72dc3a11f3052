"""The geometry of the plots of noise and stripes. The template draws them as SVG."""

import math
from collections.abc import Sequence

import numpy as np

from crfdask.formats import Source
from crfdask.reports.draw.rendering import Rendering, band_label, value_range
from crfdask.solver.image.tile import Tile
from crfdask.solver.noise import NoiseModel
from crfdask.solver.steps.repair import LineProfile
from crfdask.stored import Json

_LEFT, _RIGHT, _TOP, _BOTTOM = 64, 450, 12, 200
_COLORS = ("#2563eb", "#d97706", "#059669", "#c026d3", "#0891b2", "#64748b")
_NAMED_COLORS = {
    "red": "#dc2626",
    "green": "#16a34a",
    "blue": "#2563eb",
    "cyan": "#0891b2",
    "magenta": "#c026d3",
    "yellow": "#ca8a04",
    "black": "#64748b",
}

Line = tuple[np.ndarray, np.ndarray]


def noise_plots(
    models: Sequence[NoiseModel],
    source: Source,
    rendering: Rendering,
    sample: Sequence[Tile],
    nodata: float | None,
) -> Json | None:
    """Plot noise against intensity and frequency, from one model or from one for each band."""
    if not any(model.sigma for model in models):
        return None
    count = source.shape[-3]
    bands = range(count) if count <= len(_COLORS) else sorted(rendering.bands)
    by_intensity, by_frequency = [], []
    for band in bands:
        model, index = (models[0], band) if len(models) == 1 else (models[band], 0)
        intensities, sigmas = model.by_intensity(index)
        if len(intensities) == 1:
            intensities = np.nan_to_num(value_range(sample, band, nodata))
            sigmas = np.repeat(sigmas, 2)
        by_intensity.append((intensities, sigmas))
        frequencies, amplitudes = model.by_frequency(index)
        by_frequency.append((frequencies, amplitudes * (model.band_sigmas[index] > 0)))
    return {
        "legend": _legend(source, bands),
        "plots": [
            _plot("Noise by intensity", "pixel value", "sigma", by_intensity),
            _plot("Noise by frequency", "cycles per pixel", "amplitude (white = 1)", by_frequency),
        ],
    }


def stripe_plots(profiles: Sequence[LineProfile], source: Source) -> list[Json]:
    """Plot the offset of each line, for each direction and the first few bands."""
    plots = []
    for line in dict.fromkeys(profile.line for profile in profiles):
        own = [profile for profile in profiles if profile.line == line][: len(_COLORS)]
        curves = [_thinned(np.array(profile.offsets)) for profile in own]
        plot = _plot(f"Stripe profile, by {line}", line, "offset", curves)
        plots.append({"legend": _legend(source, [p.band for p in own]), "plots": [plot]})
    return plots


def _thinned(values: np.ndarray) -> Line:
    """Keep the lowest and the highest point of each stretch that a screen shows as one."""
    parts = np.array_split(np.arange(len(values)), min(len(values), _RIGHT - _LEFT))
    kept = np.unique(
        [part[pick(values[part])] for part in parts for pick in (np.argmin, np.argmax)]
    )
    return kept, values[kept]


def _legend(source: Source, bands: Sequence[int]) -> list[Json]:
    return [
        {"label": label, "color": _NAMED_COLORS.get(label.lower(), color)}
        for label, color in zip((band_label(source, b) for b in bands), _COLORS, strict=False)
    ]


def _plot(title: str, x_label: str, y_label: str, lines: Sequence[Line]) -> Json:
    xs, ys = (np.concatenate([line[axis] for line in lines]) for axis in (0, 1))
    x_ticks, y_ticks = ticks(xs.min(), xs.max()), ticks(min(ys.min(), 0), 1.05 * ys.max())

    def across(values: np.ndarray) -> np.ndarray:
        return np.interp(values, x_ticks[[0, -1]], [_LEFT, _RIGHT]).round(1)

    def up(values: np.ndarray) -> np.ndarray:
        return np.interp(values, y_ticks[[0, -1]], [_BOTTOM, _TOP]).round(1)

    return {
        "title": title,
        "x_label": x_label,
        "y_label": y_label,
        "frame": (_LEFT, _RIGHT, _TOP, _BOTTOM),
        "x_ticks": [(across(tick), f"{tick:.7g}") for tick in x_ticks],
        "y_ticks": [(up(tick), f"{tick:.4g}") for tick in y_ticks],
        "lines": [
            " ".join(f"{x},{y}" for x, y in zip(across(line[0]), up(line[1]), strict=True))
            for line in lines
        ],
    }


def ticks(low: float, high: float) -> np.ndarray:
    """Return a few round values that enclose a range."""
    rough = high / 6 - low / 6
    if not rough > 1e-300:
        return ticks(low, low + max(abs(low), 1))
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    return np.arange(math.floor(low / step), math.ceil(high / step) + 1) * step + 0.0
