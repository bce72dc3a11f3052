"""The paper's algorithm. Equations have their numbers in arXiv:1807.03027."""

from collections.abc import Sequence

import numpy as np

from crfdask.solver.crf.observation import Observation
from crfdask.solver.crf.stage import Stage
from crfdask.solver.crf.sweep import StageWork, Sweeps


def solve(
    observation: Observation, stages: Sequence[Stage], prior: str, threads: int = 1
) -> np.ndarray:
    """Return the image x, on the canvas, that minimises the sum over all patches i of

        ‖yᵢ − qᵢ‖²/2σ²  −  log p(zᵢ; θᵢ)  +  λ/2 ‖Rᵢx − zᵢ‖²  +  ρ/2 ‖Hᵢzᵢ − qᵢ‖²        (10)

    by block coordinate descent, while λ and ρ grow from stage to stage.
    """
    x = observation.start()
    with Sweeps(observation, stages, threads) as sweep:
        for index, stage in enumerate(stages):
            # The update of q (12), and the quadratic terms of (14) as one target and its variance.
            target = observation.target(x, stage, index)
            steps = StageWork(stage, prior, x, target, sweep.canvas, sweep.sums)
            # Match: the patches of x that are nearest to a reference share their prior θ.
            if stage.rematch:
                groups = sweep.over_references(index, steps.match)
            # Fit: θ is the group's mean and covariance (20).
            # Update: each z under the Gaussian prior (18, 19) or the scale mixture (22, 24).
            sweep.over_groups(groups, steps.fit_and_update)
            # Aggregate: x is the mean of the overlapping z (13).
            steps.aggregate()
    return x
