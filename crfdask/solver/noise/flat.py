"""Find the flattest blocks of one plane, and measure the noise's level in them.

Blocks are chosen by the detail round them, since choosing by their own would pick lucky noise.
"""

import numpy as np

from crfdask.solver.noise.blocks import BlockGrid
from crfdask.solver.noise.curve import Points
from crfdask.solver.noise.model import BLOCK

RING = np.digitize(np.hypot(*np.indices((BLOCK, BLOCK))).ravel(), [0.5, 2.3, 3.7, 5.2, 7]) - 1
"""The ring of each frequency, from 0 (coarse) to 4 (fine). The mean has -1."""
RINGS = [np.flatnonzero(ring == RING) for ring in range(5)]
_SIZES = np.array([len(ring) for ring in RINGS])


def ring_means(power: np.ndarray) -> np.ndarray:
    """Average (frequency, ...) over each ring."""
    return np.array([power[ring].mean(axis=0) for ring in RINGS])


def ring_errors(count: int, grid: BlockGrid) -> np.ndarray:
    """Return the relative standard error of each ring's power over this many blocks."""
    return np.sqrt(2 * np.sqrt(grid.overlap) / (_SIZES * count))


def busyness(energy: np.ndarray, grid: BlockGrid) -> np.ndarray:
    """Return the coarse detail round each block."""
    return grid.around(energy[0] + energy[1] + energy[2])


def _without_features(blocks: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Drop the blocks that hold a spot or an edge of their own."""
    own = energy[0, blocks] + energy[1, blocks]
    return blocks[own <= 4 * np.sort(own)[len(own) // 2]]


def calm_blocks(
    blocks: np.ndarray,
    busy: np.ndarray,
    energy: np.ndarray,
    grid: BlockGrid,
    share: float,
    least: int,
) -> np.ndarray:
    """Return the calmest of these blocks: at least a share, and more while they show no more."""
    order = blocks[np.argsort(busy[blocks], kind="stable")]
    count = max(int(share * len(order)), int(least * np.sqrt(grid.overlap)))
    calm = _without_features(order[:count], energy)
    limit = energy[:, calm].mean(axis=1) * (1 + 1.5 * ring_errors(len(calm), grid))
    while (count := 2 * count) < len(order):
        more = _without_features(order[:count], energy)
        if (energy[:, more].mean(axis=1) > limit).any():
            break
        calm = more
    return calm


def measure_levels(
    energy: np.ndarray,
    intensity: np.ndarray,
    calm: list[np.ndarray],
    rings: np.ndarray,
    grid: BlockGrid,
) -> Points:
    """Measure in each set of blocks the factor by which the noise exceeds these rings' power."""
    ratios = np.array([energy[:, blocks].mean(axis=1, dtype=float) for blocks in calm]) / rings
    ratios = np.maximum(ratios, 1e-9 * ratios.max(axis=1, keepdims=True) + 1e-30)
    errors = np.array([ring_errors(len(blocks), grid) for blocks in calm])
    # A ring that holds little of the noise says little about it.
    weights = _SIZES * np.minimum(10 * rings / rings.max(), 1) ** 2
    level = np.average(ratios, axis=1, weights=weights)
    for _ in range(4):  # A ring above the others holds picture.
        excess = np.maximum(ratios / level[:, None] - 1, 0) / np.hypot(errors, 0.02)
        kept = weights / (1 + (excess / 2) ** 2) ** 2
        kept /= kept.sum(axis=1, keepdims=True)
        level = np.sum(kept * ratios, axis=1)
    texture = np.maximum(np.log(ratios[:, 1:3].mean(axis=1) / level), 0)
    error = np.hypot(np.linalg.norm(kept * errors, axis=1), 0.3 * texture)
    return Points(np.array([intensity[blocks].mean(dtype=float) for blocks in calm]), level, error)
