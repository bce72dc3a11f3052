"""One stage of the solver in plain NumPy and float64, written as the equations are."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def reference_corners(size, stage, index):
    last = size - stage.patch
    return sorted({0, last, *range(2 * index % stage.stride, last + 1, stage.stride)})


def nearest(patches, row, column, stage):
    """Return the corners of a group: by distance to 12 significant bits, then nearest first."""
    half = stage.window // 2
    keyed = []
    for dy in range(-half, half):
        for dx in range(-half, half):
            y, x = row + dy, column + dx
            if 0 <= y < patches.shape[0] and 0 <= x < patches.shape[1]:
                distance = np.float32(np.sum((patches[y, x] - patches[row, column]) ** 2))
                keyed.append((distance.view(np.int32) >> 12, dy * dy + dx * dx, y, x))
    corners = [key[2:] for key in sorted(keyed)[: stage.group]]
    return corners + [(row, column)] * (stage.group - len(corners))


def map_scale(energy, rank, shape):
    b = rank / 2 + 1 - shape
    return (-b + np.sqrt(b * b + 2 * shape * energy)) / (2 * shape)


def update_group(estimate, target, variances, stage, prior):
    """Return the updated patches, as rows, and their weights."""
    count, pixels = estimate.shape
    identity, s = np.eye(pixels), stage.variance
    fit = 1 - stage.softness * (np.arange(count) + 0.5) / count
    mean = np.average(estimate, axis=0, weights=fit)
    spread = (estimate - mean) * np.sqrt(fit / fit.mean())[:, None]
    covariance = spread.T @ spread / count
    inverse = np.linalg.inv(covariance + s * identity)
    wiener = covariance @ inverse
    rank = np.trace(wiener)
    centre = mean + stage.recentre * np.average(target - estimate, axis=0, weights=fit)
    updated, weights = [], []
    for i in range(stage.keep or count):
        residual = target[i] - centre
        if variances is None:
            energy = residual @ inverse @ wiener @ residual
            removed = residual - wiener @ residual
            if prior == "gsm":
                v = map_scale(energy, rank, stage.gamma_shape)
                removed -= 2 * (v - 1) / (v + 1) * wiener @ removed
        else:
            energy = spread[i] @ inverse @ spread[i]
            v = map_scale(energy, rank, stage.gamma_shape) if prior == "gsm" else 1
            own = covariance - (1 - stage.self_weight) * np.outer(spread[i], spread[i]) / count
            noise = np.diag(variances[i])
            removed = noise @ np.linalg.solve(v * own + noise, residual)
        updated.append(target[i] - stage.gain * removed)
        own_rank = rank + stage.weight_by_patch * (energy - rank)
        fade = 1 - stage.softness * (i + 0.5) / (stage.keep or count)
        decay = 1 + stage.weight_decay * i / count
        weights.append((1 + own_rank) ** -stage.weight_power * fade / decay)
    return updated, weights


def update_easy_group(estimate, target, stage):
    """Do as `update_group` with a scalar filter, or return None if the group needs a real one."""
    detail = estimate.var(axis=0).mean() / stage.variance
    half, squares = stage.patch // 2, estimate.reshape(-1, stage.patch, stage.patch)
    coarse = squares[:, : 2 * half, : 2 * half].reshape(-1, half, 2, half, 2).mean(axis=(2, 4))
    shading = 3 * coarse.var(axis=0).mean() / stage.variance
    if stage.flat_below <= max(detail, shading) and detail <= (stage.clear_above or np.inf):
        return None
    eigenvalue = detail * estimate.shape[1] / stage.flat_rank
    kept, mean = eigenvalue / (eigenvalue + 1), estimate.mean(axis=0)
    centre = mean + stage.recentre * (target - estimate).mean(axis=0)
    updated = target - stage.gain * (target - centre - kept * (estimate - mean))
    decay = 1 + stage.weight_decay * np.arange(stage.keep or stage.group) / stage.group
    return updated, (1 + kept * stage.flat_rank) ** -stage.weight_power / decay


def run_stage(estimate, target, stage, prior, variances=None, index=0):
    side = stage.patch
    views = [
        None if plane is None else sliding_window_view(plane, (side, side))
        for plane in (estimate, target, variances)
    ]
    window = np.outer(np.kaiser(side, stage.taper), np.kaiser(side, stage.taper))
    total, weight = np.zeros(estimate.shape), np.zeros(estimate.shape)
    for row in reference_corners(estimate.shape[0], stage, index):
        for column in reference_corners(estimate.shape[1], stage, index):
            corners = nearest(views[0], row, column, stage)
            groups = [
                None if view is None else np.array([view[corner].ravel() for corner in corners])
                for view in views
            ]
            updates = update_easy_group(*groups[:2], stage) or update_group(*groups, stage, prior)
            for (y, x), patch, share in zip(corners, *updates, strict=False):
                total[y : y + side, x : x + side] += share * window * patch.reshape(side, side)
                weight[y : y + side, x : x + side] += share * window
    return total / weight
