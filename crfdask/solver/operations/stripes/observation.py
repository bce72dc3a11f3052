"""Take streaks out of a plane, as a part of the observation model.

The data are y = x + g·s + noise. The field s is Gaussian, with the streaks' long and thin spectrum,
and g is their strength from place to place. A prior on the scene's steps gives a first s. Then the
patch prior, which knows an edge by its look-alikes, and s take turns.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from crfdask.kernels.filters import pull_of_steps
from crfdask.solver.crf.canvas import Canvas
from crfdask.solver.crf.loop import solve
from crfdask.solver.crf.observation import Target
from crfdask.solver.crf.stage import Stage
from crfdask.solver.image.region import Region
from crfdask.solver.operations.stripes.streaks import (
    FREQUENCIES,
    LONGEST,
    Streaks,
    local_mean,
    local_power,
)

STAGES = tuple(
    Stage(group=16, variance=5, stride=8, window=24, weight_power=3, taper=1.5, rematch=n != 1)
    for n in range(3)
)
"""Their variance is in the square of `Streaks.unit`, as are all below."""
HALO = 192
_PADDING = 3 * LONGEST  # Pixels between the ends of the transform, over which streaks forget.
_PADDING_ACROSS = 96
_ROUNDS, _STEPS = 3, 5  # Of reweighting, and of conjugate gradients in each.
_LARGEST = 1e6  # No step counts for more, so that squares stay finite.
# The weight of a step is _TRUST over a variance: of the steps near it, of the edge that it may be
# part of, and a floor. At first the floor is so high that no streak passes for an edge.
_TRUST, _EDGE, _FLOOR, _FIRST_FLOOR = 0.7, 8, 0.3, 1.5
_STRENGTH_BOX, _LEAST_STRENGTH = (25, 65), 0.25
_PATCH_TRUST, _PATCH_STIFFNESS = 1.5, 0.3  # Over a stage's variance.
# The best estimate would leave a dark slit in the spectrum. This share of its power is put back.
_REFILL = 0.5


def find_streaks(
    plane: np.ndarray, streaks: Streaks, region: Region, stages: Sequence[Stage], threads: int
) -> np.ndarray:
    """Return the streaks of a turned plane, on their additive scale. NaN is unknown."""
    data = (streaks.to_additive(plane) / streaks.unit).clip(-1e15, 1e15)
    model = Streaked(data.T.astype(np.float32, order="C"), streaks, region.turned())
    del data
    if stages:
        model.refit(solve(model, stages, "gaussian", threads), stages[-1])
    return np.float64(streaks.unit) * model.found().T


class Streaked:
    """The `Observation`. It holds s as the white spectrum from which it is filtered.

    Here the streaks run along the rows, where transforms are quickest.
    """

    reach = LONGEST

    def __init__(self, data: np.ndarray, streaks: Streaks, region: Region) -> None:
        self.canvas = Canvas((1, *data.shape), region.widened(self.reach, data.shape), STAGES)
        self._known = ~np.isnan(data)
        self.wanted = None if self._known.all() else self._known
        room = np.add(data.shape, (_PADDING_ACROSS + abs(streaks.slope) * _PADDING, _PADDING))
        self._shape = [fft.next_fast_len(int(size), real=True) for size in room]
        self._power = streaks.power(self._shape[::-1])
        self._root = np.sqrt(self._power)
        across = np.abs(fft.fftfreq(self._shape[0]))
        self._background = np.interp(across, FREQUENCIES, streaks.background).astype(np.float32)
        self._step_gain = (4 * (1 + streaks.slope**2) * np.sin(np.pi * across) ** 2).astype("f4")
        self._white = np.zeros(self._power.shape, np.complex64)
        self._strength = np.ones_like(data)
        self._padded = np.zeros((len(data), self._shape[1]), np.float32)
        self._scene = data.copy()
        steps = self._root * np.sqrt(self._step_gain)
        step_variance = _dot(steps, steps) / np.prod(self._shape) + 1e-12
        self._fit_steps(float(_FLOOR + _FIRST_FLOOR * step_variance))
        for _ in range(_ROUNDS - 1):
            found = self._filtered(self._white)
            sizes = np.abs(np.diff(found, axis=0, append=found[-1:]))
            local = local_mean(sizes, *_STRENGTH_BOX) ** 2 * np.float32(np.pi / 2)
            # Half of the way, in logarithms: the next round corrects it.
            factor = np.sqrt(np.sqrt(local / np.float32(step_variance) + _LEAST_STRENGTH))
            self._strength, self._scene = self._strength * factor, data - found * factor
            self._fit_steps(_FLOOR)

    def _filtered(self, white: np.ndarray) -> np.ndarray:
        """Return the streaks that a white spectrum stands for."""
        rows, columns = self._scene.shape
        lines = fft.ifft(white * self._root, overwrite_x=True)[:, :rows]
        return fft.irfft(lines.T, self._shape[1])[:, :columns] * self._strength

    def _gathered(self) -> np.ndarray:
        """Apply the transpose of `_filtered` to `_padded`, which has the strength in it."""
        lines = fft.rfft(self._padded)[:, : len(self._root)]
        return fft.fft(lines.T, self._shape[0]) * self._root

    def _step_weights(self, floor: float) -> np.ndarray:
        across, along = np.zeros((2, *self._scene.shape), np.float32)
        np.subtract(self._scene[1:], self._scene[:-1], out=across[:-1])
        np.subtract(self._scene[:, 1:], self._scene[:, :-1], out=along[:, :-1])
        for steps in (across, along):
            np.clip(steps, -_LARGEST, _LARGEST, out=steps)
            steps[np.isnan(steps)] = 0
        spread = local_mean(across**2, 1, 5) + local_power(along, 3)
        spread += _EDGE * local_mean(across, 7, 3) ** 2
        return _TRUST / (spread + floor) * self._known

    def _fit_steps(self, floor: float) -> None:
        """Make the scene's steps likelier, by preconditioned conjugate gradients on s."""
        weights = self._step_weights(floor)
        usual = float(weights.sum() / max(np.count_nonzero(self._known), 1))
        self._precision = usual * self._step_gain
        by_row, by_column = np.zeros((2, *weights.shape), np.float32)
        np.multiply(weights[:-1], self._known[1:], out=by_row[:-1])
        np.multiply(weights[:, :-1], self._known[:, 1:], out=by_column[:, :-1])
        del weights

        def pull(plane: np.ndarray) -> np.ndarray:
            pull_of_steps(self._padded, plane, by_row, by_column, self._strength)
            return self._gathered()

        damping = 1 / (1 + self._power * self._precision)
        slope = pull(np.where(self._known, self._scene, 0)) - self._white
        direction, before = np.zeros_like(slope), 1.0
        for _ in range(_STEPS):
            descent = damping * slope
            if not (size := _dot(slope, descent)) > 1e-12:
                break
            direction, before = descent + (size / before) * direction, size
            change = self._filtered(direction)
            response = pull(change) + direction
            step = size / _dot(direction, response)
            self._white += step * direction
            self._scene -= step * change
            slope -= step * response

    def start(self) -> np.ndarray:
        return self.canvas.pad(self._scene[None])

    def refit(self, estimate: np.ndarray, stage: Stage) -> None:
        """Give to s what the patch prior took from the scene, as far as it is long and thin."""
        taken = self._scene - self.canvas.inside(estimate)[0]
        taken = np.where(np.isfinite(taken), taken, 0) * (_PATCH_TRUST / stage.variance)
        self._padded[:, : taken.shape[1]] = taken * self._strength
        precision = self._precision + _PATCH_STIFFNESS / stage.variance
        change = (self._gathered() - self._white) / (1 + self._power * precision)
        self._white += change
        self._scene -= self._filtered(change)

    def target(self, estimate: np.ndarray, stage: Stage, index: int) -> Target:
        if index:
            self.refit(estimate, stage)
            self.canvas.inside(estimate)[0] = self._scene
        return Target(estimate, stage.variance)

    def found(self) -> np.ndarray:
        """Return the streaks."""
        kept = self._background / (self._background + self._power)
        wanted = np.sqrt(kept**2 + _REFILL * kept * (1 - kept))
        return self._filtered(self._white * ((1 - wanted) / np.maximum(1 - kept, 1e-6)))


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """Return the inner product of two spectra, whose rows but the first stand for two."""
    first, second = (np.ascontiguousarray(a).view(np.float32) for a in (first, second))
    rows = np.sum(first * second, axis=1, dtype=float)
    return float(2 * rows.sum() - rows[0])
