"""The kernels against the plain NumPy reference."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import minimize_scalar

from crfdask import Stage
from crfdask.kernels.matching import Matcher
from crfdask.solver.crf.canvas import Canvas, References
from crfdask.solver.crf.loop import solve
from crfdask.solver.crf.observation import Target
from crfdask.solver.crf.sweep import StageWork
from crfdask.solver.image.region import Region
from tests.solver import reference
from tests.solver.pictures import grey, noisy, scattered

# Whole numbers make every distance exact in float32, so both sides form the same groups.
ESTIMATE = np.round(noisy(grey(37, 45), 4))
TARGET = noisy(ESTIMATE, 15, seed=1)
GEOMETRIES = {
    "fewer patches than pixels": Stage(group=16, variance=300, window=16),
    "odd sizes": Stage(group=19, keep=13, patch=7, stride=5, variance=200, window=16),
    "more patches than pixels": Stage(group=50, keep=30, patch=5, stride=5, variance=90, window=16),
    "wide patches": Stage(group=10, patch=11, stride=9, variance=400, window=24),
    "too few candidates": Stage(group=40, patch=6, variance=100, window=8),
}


class Fixed:
    wanted, reach = None, 0

    def __init__(self, stage, target, variances=None, level=None):
        self.canvas = Canvas((1, *ESTIMATE.shape), Region.whole(ESTIMATE.shape), [stage])
        self.planes = [
            p if p is None else self.canvas.pad(p[None]) for p in (target, level, variances)
        ]

    def start(self):
        return self.canvas.pad(ESTIMATE[None])

    def target(self, estimate, stage, index):
        target, level, variances = self.planes
        return Target(estimate if target is None else target, stage.variance, level, variances)


def kernel_stage(stage, prior, *planes, **named):
    observation = Fixed(stage, *planes, **named)
    return observation.canvas.inside(solve(observation, [stage], prior))[0]


@pytest.mark.parametrize("prior", ["gaussian", "gsm"])
@pytest.mark.parametrize("kind", ["own target", "soft groups", "other target", "uneven"])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_a_stage_equals_the_reference(geometry, kind, prior):
    stage = replace(
        GEOMETRIES[geometry],
        gain=1.2,
        recentre=0.4,
        taper=2,
        weight_power=0,
        weight_decay=1.5,
        gamma_shape=2,
        self_weight=0.2,
        softness=0.7 if kind in ("soft groups", "uneven") else 0,
    )
    target = None if kind in ("own target", "soft groups") else TARGET
    variances = np.where(scattered(ESTIMATE.shape, 0.4), 1e4, 20) if kind == "uneven" else None
    expected = reference.run_stage(
        ESTIMATE, ESTIMATE if target is None else target, stage, prior, variances
    )
    assert np.abs(expected - (ESTIMATE if target is None else target)).max() > 5
    np.testing.assert_allclose(kernel_stage(stage, prior, target, variances), expected, atol=0.02)


@pytest.mark.parametrize("geometry", ["odd sizes", "more patches than pixels"])
def test_weights_follow_the_reference(geometry):
    stage = replace(GEOMETRIES[geometry], weight_power=2, weight_by_patch=0.6)
    expected = reference.run_stage(ESTIMATE, TARGET, stage, "gaussian")
    unweighted = kernel_stage(replace(stage, weight_power=0), "gaussian", TARGET)
    error = np.abs(kernel_stage(stage, "gaussian", TARGET) - expected).mean()
    assert error < np.abs(unweighted - expected).mean() / 30


@pytest.mark.parametrize("limits", [{"flat_below": 0.3}, {"clear_above": 0.3}, {"flat_below": 99}])
@pytest.mark.parametrize("target", [None, TARGET], ids=["own target", "other target"])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_groups_without_a_factorisation_equal_the_reference(geometry, target, limits):
    full = replace(GEOMETRIES[geometry], gain=1.2, recentre=0.4, taper=2, weight_decay=1.5)
    full = replace(full, weight_power=0, flat_rank=9)
    stage, aim = replace(full, **limits), ESTIMATE if target is None else target
    expected = reference.run_stage(ESTIMATE, aim, stage, "gaussian")
    assert np.abs(expected - kernel_stage(full, "gaussian", target)).max() > 0.5
    np.testing.assert_allclose(kernel_stage(stage, "gaussian", target), expected, atol=0.02)


def test_a_level_scales_the_variance():
    stage = replace(GEOMETRIES["odd sizes"], flat_below=0.1)
    scaled = kernel_stage(stage, "gaussian", TARGET, level=np.full(ESTIMATE.shape, 3.0))
    expected = kernel_stage(replace(stage, variance=3 * stage.variance), "gaussian", TARGET)
    np.testing.assert_allclose(scaled, expected, atol=1e-3)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 13), st.integers(2, 70), st.sampled_from([8, 16, 24]), st.integers(1, 40))
def test_matching_finds_the_nearest_patches_and_breaks_ties_alike(patch, group, window, levels):
    stage = Stage(group=group, variance=1, patch=patch, window=window)
    image = np.random.default_rng(levels).integers(0, levels, (30, 33)).astype(float)
    canvas = Canvas((1, *image.shape), Region.whole(image.shape), [stage])
    corners = np.array([(0, 0), (9, 11), (30 - patch, 33 - patch)])

    def flat(places):
        return (np.array(places) + canvas.border) @ (canvas.pitch, 1)

    matcher = Matcher(patch, group, window)
    found = matcher(canvas.pad(image[None])[0], flat(corners).astype(np.int32))[0]
    patches = sliding_window_view(image, (patch, patch))
    for lane, corner in enumerate(corners):
        assert list(found[:, lane]) == list(flat(reference.nearest(patches, *corner, stage)))


@pytest.mark.parametrize(("energy", "rank", "shape"), [(3, 8, 10), (40, 5, 2), (0.5, 1, 0.5)])
def test_the_scale_maximises_its_posterior(energy, rank, shape):
    def cost(v):
        return energy / (2 * v) + (rank / 2 + 1 - shape) * np.log(v) + shape * v

    best = minimize_scalar(cost, bounds=(1e-3, 100), method="bounded").x
    assert reference.map_scale(energy, rank, shape) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("patch", [2, 4, 6, 8, 10])
def test_a_coarse_match_compares_sums_of_four_pixels(patch):
    stage = Stage(group=9, variance=1, patch=patch, window=16, match_step=2)
    image = np.random.default_rng(patch).integers(0, 3, (1, 30, 33)).astype(float)
    canvas = Canvas(image.shape, Region.whole(image.shape), [stage])
    estimate, sums = canvas.pad(image), np.zeros((2, *canvas.shape), np.float32)
    work = StageWork(stage, "gaussian", estimate, Target(estimate, 1), canvas, sums)
    corner = np.array([(9 + canvas.border) * canvas.pitch + 22 + canvas.border], np.int32)
    members = work.match(References(corner, 0, 0)).members[0, :, 0]
    rows, columns = np.subtract(np.divmod(members, canvas.pitch), canvas.border)
    patches = sliding_window_view(image[0], (patch, patch))
    coarse = patches.reshape(*patches.shape[:2], -1, 2, patch // 2, 2).sum(axis=(3, 5))
    distances = ((coarse - coarse[9, 22]) ** 2).sum(axis=(2, 3))
    assert list(distances[rows, columns]) == sorted(distances[1:17, 14:30].ravel())[:9]
