"""Gauss-Newton search for the parameters that give the best mean PSNR."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Errors = Callable[[np.ndarray], list[np.ndarray]]


def mean_psnr(errors: list[np.ndarray]) -> float:
    """Return the mean PSNR of some error images."""
    return float(np.mean([10 * np.log10(255**2 / np.mean(error**2)) for error in errors]))


def maximise_psnr(errors_at: Errors, size: int, rounds: int) -> tuple[np.ndarray, float]:
    """Search from zero, in units where a step of 1 is a small but clear change.

    A restored image has far more pixels than a schedule has parameters, so finite differences
    of the images give the curvature as well as the slope, and a few rounds are enough.
    """
    point = np.zeros(size)
    errors = errors_at(point)
    for _ in range(rounds):
        weights = [1 / np.linalg.norm(error) for error in errors]

        def joined(parts: list[np.ndarray], weights: list[float] = weights) -> np.ndarray:
            return np.concatenate(
                [w * part.ravel() for w, part in zip(weights, parts, strict=True)]
            )

        # Central differences: a one-sided one would take reshuffled groups for a slope.
        jacobian = np.array(
            [joined(errors_at(point + d)) - joined(errors_at(point - d)) for d in np.eye(size)]
        )
        curvature, slope = jacobian @ jacobian.T / 4, jacobian @ joined(errors) / 2
        start, before = point, mean_psnr(errors)
        for damping in (1e-3, 3e-5):
            ridge = damping * np.trace(curvature) / size * np.eye(size)
            step = -np.linalg.solve(curvature + ridge, slope)
            best = -np.inf
            for length in (0.5, 1, 2, 4, 8):
                trial = start + np.clip(length * step, -6, 6)
                trial_errors = errors_at(trial)
                if not mean_psnr(trial_errors) > best:
                    break
                best = mean_psnr(trial_errors)
                if best > mean_psnr(errors):
                    point, errors = trial, trial_errors
        if mean_psnr(errors) < before + 0.001:
            break
    return point, mean_psnr(errors)
