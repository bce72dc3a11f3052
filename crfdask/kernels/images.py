"""Passes over whole planes between the group kernels."""

import numpy as np

from crfdask.kernels.compiler import entry_point


@entry_point
def average_patches(
    estimate: np.ndarray,
    target: np.ndarray,
    total: np.ndarray,
    weight_at_corner: np.ndarray,
    taper: np.ndarray,
    gain: np.float32,
    rows: np.ndarray,
) -> None:
    """Set the estimate to the weighted mean of the updated patches, and clear the sums.

    A pixel that no patch covers keeps its estimate. ``taper`` is one side of the separable
    window, and ``rows`` is two rows of scratch.
    """
    height, width = estimate.shape
    patch = len(taper)
    down, across = rows[0], rows[1]
    # Bottom up, so that a row of weights can be cleared as soon as it has been used.
    for y in range(height - 1, patch - 2, -1):
        for x in range(width):
            down[x] = across[x] = 0
        for t in range(patch):
            above, share = weight_at_corner[y - t], taper[t]
            for x in range(width):
                down[x] += share * above[x]
        for t in range(patch):
            shifted, share = across[t:], taper[t]
            for x in range(width - t):
                shifted[x] += share * down[x]
        out, aim, removed, used = estimate[y], target[y], total[y], weight_at_corner[y]
        for x in range(width):
            updated = aim[x] - gain * removed[x] / across[x]
            out[x] = updated if across[x] > 0 else out[x]
        for x in range(width):
            removed[x] = used[x] = 0


@entry_point
def blend(out: np.ndarray, first: np.ndarray, second: np.ndarray, share: np.float32) -> None:
    """Set the flat array ``out`` to ``first + share · (second − first)``."""
    for i in range(len(out)):
        out[i] = first[i] + share * (second[i] - first[i])


@entry_point
def mix_planes(out: np.ndarray, matrix: np.ndarray, planes: np.ndarray) -> None:
    """Set each plane of ``out`` to a combination of ``planes``, given by a row of ``matrix``."""
    for y in range(out.shape[1]):
        for i in range(matrix.shape[0]):
            row = out[i, y]
            for x in range(len(row)):
                row[x] = 0
            for j in range(matrix.shape[1]):
                source, share = planes[j, y], matrix[i, j]
                if share != 0:
                    for x in range(len(row)):
                        row[x] += share * source[x]


@entry_point
def grow_known(out: np.ndarray, plane: np.ndarray) -> None:
    """Copy a plane, giving each NaN the mean of its neighbours that are not NaN, if it has any."""
    height, width = plane.shape
    for y in range(height):
        for x in range(width):
            value = plane[y, x]
            if np.isnan(value):
                total = count = np.float32(0)
                for row in range(max(y - 1, 0), min(y + 2, height)):
                    for column in range(max(x - 1, 0), min(x + 2, width)):
                        if not np.isnan(plane[row, column]):
                            total += plane[row, column]
                            count += np.float32(1)
                value = total / count
            out[y, x] = value


@entry_point
def relax_unknown(out: np.ndarray, filled: np.ndarray, plane: np.ndarray) -> None:
    """Copy ``filled``, moving the pixels that are NaN in ``plane`` towards their neighbours."""
    height, width = plane.shape
    for y in range(height):
        above, row, below = filled[max(y - 1, 0)], filled[y], filled[min(y + 1, height - 1)]
        for x in range(width):
            beside = row[max(x - 1, 0)] + row[min(x + 1, width - 1)]
            mean = (above[x] + below[x] + beside + row[x]) * np.float32(0.2)
            out[y, x] = mean if np.isnan(plane[y, x]) and not np.isnan(mean) else row[x]


@entry_point
def extrapolate(estimate: np.ndarray, previous: np.ndarray, momentum: np.float32) -> None:
    """Carry the flat array ``estimate`` on past itself, and remember it in ``previous``."""
    for i in range(len(estimate)):
        value = estimate[i]
        estimate[i] = value + momentum * (value - previous[i])
        previous[i] = value


@entry_point
def put_back(out: np.ndarray, estimate: np.ndarray, data: np.ndarray, share: np.float32) -> None:
    """Blend flat arrays with this share of the estimate, and all of it where the data are NaN."""
    for i in range(len(out)):
        guess, seen = estimate[i], data[i]
        out[i] = guess if np.isnan(seen) else seen + share * (guess - seen)


@entry_point
def mirror_into_gaps(out: np.ndarray, plane: np.ndarray, depth: int) -> None:
    """Where a plane is NaN, set ``out`` to the mirror image of the nearest known row or column."""
    height, width = plane.shape
    for y in range(height):
        for x in range(width):
            if not np.isnan(plane[y, x]) or np.isnan(out[y, x]):
                continue
            for attempt in range(4 * depth):
                distance, side = attempt // 4 + 1, attempt % 4
                down, across = (side == 0) - (side == 1), (side == 2) - (side == 3)
                row, column = y + down * (2 * distance - 1), x + across * (2 * distance - 1)
                if not (0 <= row < height and 0 <= column < width):
                    continue
                edge, image = plane[y + down * distance, x + across * distance], plane[row, column]
                if not np.isnan(edge) and not np.isnan(image):
                    out[y, x] = image
                    break
