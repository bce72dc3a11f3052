"""The presets, as tables of stages. `benchmarks/tune.py` makes the tuned ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from crfdask.solver.plain import stored
from crfdask.solver.request import Request
from crfdask.solver.stage import Stage

LONGEST_DEFAULT_HALO = 128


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


def _paper_denoising() -> tuple[Stage, ...]:
    ratios = [1e-4 * 25**2 * 1.2**index for index in range(10)]
    return tuple(
        Stage(
            group=39, stride=5, window=40, variance=1 / (1 + r), blend=r / (1 + r), weight_power=0
        )
        for r in ratios
    )


_DENOISING = {
    "fast": (
        Stage(group=16, variance=7.56, gain=1.8, weight_power=3.8, taper=2),
        Stage(group=16, variance=0.95, blend=-0.28, recentre=0.39, weight_power=0.83),
    ),
    "balanced": (
        Stage(group=16, variance=8.82, gain=1.35, weight_power=3, taper=2),
        Stage(group=32, variance=0.97, blend=0.24, gain=1.17, recentre=0.32, taper=2),
        Stage(group=32, variance=0.52, recentre=0.38, weight_power=1.18),
    ),
    "best": (
        Stage(group=32, variance=4.1, gain=1.13, stride=5, window=48),
        Stage(group=32, variance=1.83, blend=0.14, gain=1.14, stride=5, window=48),
        Stage(group=32, variance=0.74, blend=0.24, gain=1.04, stride=5, window=48),
        Stage(group=48, variance=0.41, blend=0.13, stride=5, window=48),
    ),
    "paper": _paper_denoising(),
}


def denoising_schedule(request: Request) -> Schedule:
    """Return the schedule that a request for denoising names."""
    stages = _DENOISING[request.preset] if isinstance(request.preset, str) else request.preset
    return Schedule(stages, request.prior or "gaussian")


def _ramp(count: int, first: float, last: float, **settings: Any) -> tuple[Stage, ...]:
    """Return stages whose deviation falls geometrically, with matching at every second one."""
    return tuple(
        Stage(variance=float(deviation**2), rematch=index % 2 == 0, **settings)
        for index, deviation in enumerate(np.geomspace(first, last, count))
    )


def inpainting_schedule(request: Request, depth: float, sigma: float) -> Schedule:
    """Return the schedule for gaps of this depth, in pixels, and this noise, in grey levels."""
    stages = request.preset
    if isinstance(stages, str):
        exact = dict(group=64, keep=12, gap_variance=1e3, self_weight=0.05, taper=1.5)
        stages = (
            *_ramp(14, 30, 5, group=32, keep=24, stride=8, patch=10, momentum=0.8, window=24),
            Stage(variance=6, **exact),
            Stage(variance=2, patch=6, stride=4, **exact),
        )
    return Schedule(stages, request.prior or "gaussian")


def deblurring_schedule(request: Request) -> Schedule:
    """Return the schedule that a request for deblurring names."""
    stages = request.preset
    if isinstance(stages, str):
        stages = _ramp(12, 60, 12, group=32, momentum=0.5)
    return Schedule(stages, request.prior or "gaussian")
