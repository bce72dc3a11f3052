"""The presets, which name the paper's schedules and the tuned tables."""

from __future__ import annotations

from dataclasses import dataclass, replace

from crfdask.solver.plain import stored
from crfdask.solver.request import Request
from crfdask.solver.stage import Stage
from crfdask.solver.tables import load

LONGEST_DEFAULT_HALO = 128

# Gaps deeper than this, in pixels from the nearest known one, need larger patches.
_WIDE_DEPTH = 3.2
_TUNED_DEPTH = 5.0  # The depth of the gaps on which the tables for wide gaps are tuned.
_LARGEST_PATCH = 22

_PAPER = Stage(group=39, variance=1, stride=5, window=40, weight_power=0, gamma_shape=10)
_PAPER_STAGES = range(10)
# The shape and the mean of the scale mixture's Gamma prior at each stage of denoising.
_PAPER_GAMMA = [(40, 1.18)] * 3 + [(5, 1.11)] * 4 + [(40, 0.645)] * 2 + [(40, 1.05)]


@stored
@dataclass(frozen=True)
class Schedule:
    """Stages, and the prior to run them with."""

    stages: tuple[Stage, ...]
    prior: str

    @property
    def reach(self) -> int:
        """How far one input pixel can affect the result."""
        return sum(stage.reach for stage in self.stages)

    @property
    def largest_patch(self) -> int:
        """The side of the largest patch."""
        return max(stage.patch for stage in self.stages)


def denoising_schedule(request: Request) -> Schedule:
    """Return the schedule that a request for denoising names."""
    preset = request.preset
    prior = request.prior or ("gsm" if preset in ("balanced", "best") else "gaussian")
    if not isinstance(preset, str):
        return Schedule(preset, prior)
    if preset != "paper":
        return Schedule(load(f"denoise-{preset}-{prior}"), prior)
    return Schedule(tuple(_paper_denoising(index, prior) for index in _PAPER_STAGES), prior)


def _paper_denoising(index: int, prior: str) -> Stage:
    # λσ² is the paper's at σ = 25. Its λ alone would tie the result to the image's scale.
    ratio = 1e-4 * 25**2 * 1.2**index
    stage = replace(_PAPER, variance=1 / (1 + ratio), blend=ratio / (1 + ratio))
    if prior == "gaussian":
        return stage
    shape, mean = _PAPER_GAMMA[index]
    return replace(stage, variance=stage.variance / mean, gamma_shape=shape)


def inpainting_schedule(request: Request, depth: float, sigma: float) -> Schedule:
    """Return the schedule for gaps of this depth, in pixels, and this noise, in grey levels."""
    preset, prior = request.preset, request.prior or "gaussian"
    if not isinstance(preset, str):
        return Schedule(preset, prior)
    if preset == "paper":
        stages = tuple(_paper_inpainting(index) for index in _PAPER_STAGES)
    else:
        stages = load(f"inpaint-{preset}-{'noisy' if sigma else 'scattered'}")
    if depth > _WIDE_DEPTH:
        wide = load(f"inpaint-{'balanced' if preset == 'paper' else preset}-wide")
        wide = tuple(_for_depth(stage, depth) for stage in wide)
        finish = tuple(s for s in stages if s.gap_variance and (sigma or preset == "paper"))
        stages = wide + finish
    return Schedule(stages, prior)


def _paper_inpainting(index: int) -> Stage:
    """Return the stage that updates q and then z, with the paper's λ and ρ."""
    penalty, coupling = 1e-6 * 1.35**index, 0.02 * 1.5**index
    return replace(
        _PAPER, variance=1 / (penalty + coupling), gap_variance=1 / penalty, self_weight=0.1
    )


def _for_depth(stage: Stage, depth: float) -> Stage:
    """Grow or shrink the patches of a stage with the gaps that they must bridge."""
    if stage.gap_variance:
        return stage
    patch = min(round(stage.patch + 2 * (depth - _TUNED_DEPTH)), _LARGEST_PATCH)
    return replace(stage, patch=patch, stride=round(stage.stride * patch / stage.patch))


def deblurring_schedule(request: Request) -> Schedule:
    """Return the schedule that a request for deblurring names."""
    preset = request.preset
    stages = load(f"deblur-{preset}") if isinstance(preset, str) else preset
    return Schedule(stages, request.prior or "gaussian")
