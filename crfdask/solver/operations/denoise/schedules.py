"""Which stages a request for denoising runs."""

from dataclasses import replace

from crfdask.solver.crf import tables
from crfdask.solver.crf.presets import PAPER, PAPER_STAGES, Schedule
from crfdask.solver.crf.stage import Stage
from crfdask.solver.noise import NoiseModel, varies_with_intensity
from crfdask.solver.noise.model import is_correlated
from crfdask.solver.steps.request import Request

# The shape and the mean of the scale mixture's Gamma prior at each stage of denoising.
_PAPER_GAMMA = [(40, 1.18)] * 3 + [(5, 1.11)] * 4 + [(40, 0.645)] * 2 + [(40, 1.05)]


def tuned(name: str, prior: str = "gaussian") -> Schedule:
    """Return one of the tables for denoising."""
    return Schedule(tables.load(f"denoise-{name}"), prior)


def is_ours_to_choose(request: Request) -> bool:
    """Tell whether the stages may follow the image: the user has named neither them nor a prior."""
    return request.preset == "balanced" and not request.prior


def denoising_schedule(request: Request, noise: NoiseModel | None = None) -> Schedule:
    """Return the schedule that a request for denoising names."""
    preset = request.preset
    if noise and is_ours_to_choose(request) and not noise.hidden:
        # The usual table saves time by matching coarsely, which costs more under a sensor's noise.
        if noise.opponent and is_correlated(noise):
            return tuned("balanced-camera")
        if is_correlated(noise) or varies_with_intensity(noise):
            return tuned("balanced-sensor", "gsm")
    prior = request.prior or ("gsm" if preset in ("balanced", "best") else "gaussian")
    if not isinstance(preset, str):
        return Schedule(tuple(preset), prior)
    if preset != "paper":
        return tuned(f"{preset}-{prior}", prior)
    return Schedule(tuple(_paper_denoising(index, prior) for index in PAPER_STAGES), prior)


def _paper_denoising(index: int, prior: str) -> Stage:
    # λσ² is the paper's at σ = 25. Its λ alone would tie the result to the image's scale.
    ratio = 1e-4 * 25**2 * 1.2**index
    stage = replace(PAPER, variance=1 / (1 + ratio), blend=ratio / (1 + ratio))
    if prior == "gaussian":
        return stage
    shape, mean = _PAPER_GAMMA[index]
    return replace(stage, variance=stage.variance / mean, gamma_shape=shape)
