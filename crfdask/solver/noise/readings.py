"""Keep as much of a measured noise model as the sample supports."""

import dataclasses

import numpy as np

from crfdask.solver.evidence import FOUND, GENTLE, LIKELY, Evidence, figures
from crfdask.solver.image.tile import ImageKind
from crfdask.solver.noise.blocks import MOST_BANDS, Band, SampleBlocks
from crfdask.solver.noise.model import NoiseModel
from crfdask.solver.noise.other_bands import (
    bands_apart,
    has_noise_of_its_own,
    quietest,
    weigh_colours,
    with_help_of_other_bands,
)
from crfdask.solver.noise.verdict import (
    DETAIL,
    DISAGREES,
    EVEN,
    NoisyPlane,
    Verdict,
    judge,
    noisy_plane,
    with_band,
)

_ROUNDING = 0.3  # Rounding to whole numbers leaves a white floor of up to this variance.


def weigh(measured: NoiseModel, blocks: SampleBlocks) -> tuple[NoiseModel, tuple[Evidence, ...]]:
    """Return as much of a measured model as the sample supports, and the evidence."""
    if not measured.sigma:
        return measured, (Evidence.none("noise", "there is none to measure"),)
    sample, kind, grid = blocks.sample, blocks.kind, blocks.grid
    is_whole = all(np.array_equal(p := t.pixels[:, ::9, ::9], np.rint(p)) for t in sample)
    rounding, model, verdicts = _ROUNDING * is_whole, measured, {}
    kept: dict[int, tuple[Band, NoisyPlane]] = {}
    for index in np.flatnonzero(measured.band_sigmas).tolist():
        cut = blocks.of_band(index)
        if cut is None or not grid.is_enough(cut.blocks.usable):
            continue
        band, plane = cut.band, noisy_plane(measured, index, *cut, rounding)
        if len(kept) < MOST_BANDS:
            kept[index] = band, plane
        if not measured.opponent or index > 2:
            verdicts[index] = judge(plane, grid, bool(measured.hidden), bool(measured.level_range))
            model = with_band(model, index, band, plane, verdicts[index])
    quiet = quietest(kept, grid)
    if quiet and not model.hidden and has_noise_of_its_own(quiet, kept):
        model, apart = bands_apart(model, kept, grid, quiet)
        verdicts |= apart
    elif measured.opponent and {0, 1, 2} <= set(kept):
        model, shared = weigh_colours(model, [kept[index] for index in range(3)], grid)
        verdicts |= shared
    if quiet and not model.opponent and not model.hidden:
        model, verdicts = with_help_of_other_bands(model, verdicts, kept, quiet)
    if model.sigma < DISAGREES**0.5 * measured.sigma:
        model = dataclasses.replace(model, level_range=())
    if not verdicts:
        return model, (Evidence("noise", FOUND, LIKELY, "too few whole blocks tell of detail"),)
    return model, tuple(
        _evidence(measured, model, index, verdict, kind) for index, verdict in verdicts.items()
    )


def _evidence(
    measured: NoiseModel, model: NoiseModel, band: int, verdict: Verdict, kind: ImageKind
) -> Evidence:
    before, after = measured.band_sigmas[band], model.band_sigmas[band]
    is_doubt = (after / before) ** 2 < DISAGREES
    reason = verdict.reason if is_doubt == (verdict.reason != EVEN) else (EVEN, DETAIL)[is_doubt]
    return Evidence(
        "noise",
        GENTLE if is_doubt else FOUND,
        round(verdict.confidence, 2),
        reason,
        figures([("sigma_measured", before), ("sigma_supported", after), *verdict.measured]),
        (band,) * (kind.bands > 1),
    )
