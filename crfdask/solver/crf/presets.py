"""Schedules of stages, and the paper's own settings. The tuned ones are in ``schedules``."""

from dataclasses import dataclass

from crfdask.solver.crf.stage import Stage
from crfdask.stored import stored

LONGEST_DEFAULT_HALO = 128


PAPER = Stage(group=39, variance=1, stride=5, window=40, weight_power=0, gamma_shape=10)
PAPER_STAGES = range(10)


@stored("Schedule")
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
    def plane_reach(self) -> int:
        """The same, in planes."""
        return sum(stage.plane_reach for stage in self.stages)

    @property
    def largest_patch(self) -> int:
        """The side of the largest patch."""
        return max(stage.patch for stage in self.stages)
