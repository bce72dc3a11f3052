"""Filters on whole planes. Their rounding does not depend on where in a tile a pixel lies."""

import numpy as np

from crfdask.kernels.compiler import entry_point


@entry_point
def correlate_even(out: np.ndarray, plane: np.ndarray, taps: np.ndarray, row: np.ndarray) -> None:
    """Filter a plane, mirrored at its edges, with a kernel that is even in both directions.

    ``taps`` is the kernel's lower right quarter, with its first row and column halved. ``row``
    is scratch, as long as a row of the plane with the kernel's radius on each side.
    """
    height, width = plane.shape
    radius = taps.shape[1] - 1
    middle = row[radius:]
    for y in range(height):
        total = out[y]
        for x in range(width):
            total[x] = 0
        for down in range(taps.shape[0]):
            above = plane[max(y - down, down - y - 1)]
            below = plane[min(y + down, 2 * height - 1 - y - down)]
            for x in range(width):
                middle[x] = above[x] + below[x]
            for x in range(radius):
                row[radius - 1 - x] = middle[x]
                middle[width + x] = middle[width - 1 - x]
            for across in range(radius + 1):
                left, right, tap = (
                    row[radius - across :],
                    row[radius + across :],
                    taps[down, across],
                )
                for x in range(width):
                    total[x] += tap * (left[x] + right[x])


@entry_point
def apply_curve(plane: np.ndarray, knots: np.ndarray, values: np.ndarray, row: np.ndarray) -> None:
    """Map a plane in place through straight lines between knots. NaN takes the first value."""
    for y in range(plane.shape[0]):
        out = plane[y]
        for x in range(len(out)):
            row[x] = out[x]
            out[x] = values[0]
        for k in range(len(knots) - 1):
            low, high, start = knots[k], knots[k + 1], values[k]
            if high > low:
                slope = (values[k + 1] - start) / (high - low)
                for x in range(len(out)):
                    out[x] = start + slope * (min(row[x], high) - low) if row[x] > low else out[x]


@entry_point
def pull_of_steps(
    out: np.ndarray, plane: np.ndarray, down: np.ndarray, across: np.ndarray, factor: np.ndarray
) -> None:
    """Set a corner of ``out`` to the slope of half the weighted squares of a plane's steps.

    The weights are those of the step to the next row and the next column, and 0 in the last.
    """
    height, width = plane.shape
    for y in range(height):
        row, own, before = out[y], plane[y], max(y - 1, 0)
        above, below, up = plane[before], plane[min(y + 1, height - 1)], down[before]
        lower, right, scale = down[y], across[y], factor[y]
        for x in range(width):
            row[x] = up[x] * (own[x] - above[x]) + lower[x] * (own[x] - below[x])
        following, later = own[1:], row[1:]
        for x in range(width - 1):
            row[x] += right[x] * (own[x] - following[x])
        for x in range(width - 1):
            later[x] += right[x] * (following[x] - own[x])
        for x in range(width):
            row[x] *= scale[x]


@entry_point
def sum_squares(out: np.ndarray, plane: np.ndarray) -> None:
    """Set ``out`` to the sums of 2×2 pixels, for a plane with a border of NaN."""
    height, width = plane.shape
    for y in range(height):
        row, upper, lower = out[y], plane[y], plane[min(y + 1, height - 1)]
        upper_right, lower_right = upper[1:], lower[1:]
        for x in range(width - 1):
            row[x] = (upper[x] + lower[x]) + (upper_right[x] + lower_right[x])
        row[width - 1] = np.nan


@entry_point
def halve_with_detail(smooth: np.ndarray, detail: np.ndarray, plane: np.ndarray) -> None:
    """Take one orthonormal Haar step: each 2 × 2 block's low part, and the energy of the rest."""
    half = np.float32(0.5)
    for y in range(smooth.shape[0]):
        above, below, low, high = plane[2 * y], plane[2 * y + 1], smooth[y], detail[y]
        for x in range(smooth.shape[1]):
            a, b, c, d = above[2 * x], above[2 * x + 1], below[2 * x], below[2 * x + 1]
            step = half * (a + b - (c + d))
            low[x] = half * (a + b + (c + d))
            high[x] = step * step + half * ((a - b) * (a - b) + (c - d) * (c - d))


@entry_point
def extreme_line_sums(
    extremes: np.ndarray, padded: np.ndarray, slants: np.ndarray, step: int, row: np.ndarray
) -> None:
    """Find the highest and the lowest sum along steep lines, from each pixel of every few rows.

    ``slants`` has for each line its column in each row. ``row`` is scratch.
    """
    for y in range(extremes.shape[1]):
        highest, lowest = extremes[0, y], extremes[1, y]
        for line in range(slants.shape[0]):
            for x in range(len(row)):
                row[x] = 0
            for down in range(slants.shape[1]):
                values = padded[y * step + down, slants[line, down] :]
                for x in range(len(row)):
                    row[x] += values[x]
            for x in range(len(row)):
                highest[x] = max(highest[x], row[x]) if line else row[x]
                lowest[x] = min(lowest[x], row[x]) if line else row[x]
