"""Patches and groups that reach across planes, against plain NumPy."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from crfdask import Stage
from crfdask.solver.crf.canvas import Canvas
from crfdask.solver.crf.observation import Target
from crfdask.solver.crf.sweep import StageWork
from crfdask.solver.image.region import Region

STAGE = Stage(group=12, variance=300, patch=5, window=8, depth=2, nearby_planes=1, weight_power=0)


def work_on(stack, stage):
    region = replace(Region.whole(stack.shape), planes=range(len(stack)))
    canvas = Canvas((1, *stack.shape), region, [stage])
    estimate, sums = canvas.pad(stack[None]), np.zeros((2, *canvas.shape), np.float32)
    work = StageWork(stage, "gaussian", estimate, Target(estimate, stage.variance), canvas, sums)
    strips = [strip for part in canvas.references(stage, 0, (0, 0), None) for strip in part]
    return canvas, estimate, work, [work.match(strip) for strip in strips]


def places(canvas, groups):
    """Return (group, member, axis)."""
    flat = np.vstack(
        [g.members.swapaxes(1, 2).reshape(-1, g.members.shape[1])[: g.size] for g in groups]
    )
    found = np.unravel_index(flat, (canvas.planes, canvas.rows, canvas.pitch))
    return np.stack(found, axis=-1) - (0, canvas.border, canvas.border)


def test_a_stage_across_planes_equals_plain_numpy():
    stack = np.random.default_rng(0).integers(0, 8, (5, 19, 22)).astype(float) * 8
    canvas, estimate, work, groups = work_on(stack, STAGE)
    patches = sliding_window_view(stack, (2, 5, 5))
    total, count = np.zeros((2, *stack.shape))
    for members in places(canvas, groups):
        near = tuple(
            slice(max(n - r, 0), n + s)
            for n, r, s in zip(members[0], (1, 4, 4), (2, 4, 4), strict=True)
        )
        distances = ((patches - patches[*members[0]]) ** 2).sum(axis=(3, 4, 5))
        assert list(distances[*members.T]) == sorted(distances[near].ravel())[:12]
        rows = patches[*members.T].reshape(12, -1)
        covariance = np.cov(rows.T, ddof=0)
        removed = (rows - rows.mean(axis=0)) @ np.linalg.inv(np.eye(50) + covariance / 300)
        for (z, y, x), patch in zip(members, rows - removed, strict=True):
            total[z : z + 2, y : y + 5, x : x + 5] += patch.reshape(2, 5, 5)
            count[z : z + 2, y : y + 5, x : x + 5] += 1
    for strip in groups:
        work.fit_and_update(strip)
    work.aggregate()
    expected = np.where(count > 0, total / np.maximum(count, 1), stack)
    np.testing.assert_allclose(canvas.inside(estimate)[0], expected, atol=0.02)


def test_the_search_follows_motion_beyond_its_window():
    picture = np.random.default_rng(0).normal(0, 50, (40, 90))
    stack = np.array([picture[:, 6 * time :][:, :60] for time in range(5)])
    stage = replace(STAGE, group=5, depth=1, window=16, nearby_planes=2)
    canvas, _, _, groups = work_on(stack, stage)
    middle = [g for g in places(canvas, groups) if g[0, 0] == 2 and 12 <= g[0, 2] <= 43]
    assert middle
    for members in middle:
        assert sorted(map(tuple, members - members[0])) == [(t, 0, -6 * t) for t in range(-2, 3)]
