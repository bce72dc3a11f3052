"""The dots as a sum of waves, whose heights and phases depend on the place and on the tone."""

from collections.abc import Iterator, Sequence

import numpy as np

from crfdask.solver.noise.whitening import filtered

_TONES = 6  # From solid ink to bare paper. More would fit the picture too.
_WINDOW = 2.5  # The sigma of a fit, in pitches. The phase must hold for about that far.
_LEAST_CELL = 8  # In pixels.
_DAMPING = 0.8  # In dots: a tone that covers less than this shows no waves to speak of.
# A wave's power over what chance would give it. Type on bare paper seldom reaches the first.
_BY_CHANCE, _FOR_CERTAIN = 13.0, 23.0


def _geometry(pitch: float) -> tuple[int, float, int]:
    """Return the side of a cell, and the sigma and the radius of a fit in cells."""
    side = max(round(pitch), _LEAST_CELL)
    sigma = _WINDOW * pitch / side
    return side, sigma, round(2 * sigma)


def fit_reach(pitch: float) -> int:
    """Return how far one pixel can affect one fit."""
    side, _, radius = _geometry(pitch)
    return side * (radius + 1)


class DotModel:
    """A fit on one plane, in cells that are anchored to the image. Tones run from 0 to 1.

    The first waves are those of the inks, two for each.
    """

    def __init__(
        self,
        waves: Sequence[complex],
        inks: int,
        pitch: float,
        known: np.ndarray,
        origin: tuple[int, int],
    ) -> None:
        side, self._sigma, self._radius = _geometry(pitch)
        self._side, self._pitch, self._shape = side, pitch, known.shape
        ends = [
            (start % side, -(start + n) % side)
            for start, n in zip(origin, known.shape, strict=True)
        ]
        self._padding, self._known = ends, known
        tops, lefts = (
            np.arange(start - before, start + n, side)
            for start, n, (before, _) in zip(origin, known.shape, ends, strict=True)
        )

        def phases(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            turns = np.outer(rows, np.imag(waves)) + np.outer(columns, np.real(waves))
            return np.exp(-2j * np.pi * turns).astype(np.complex64)

        self._in_cell = phases(*np.indices((side, side)).reshape(2, -1)).view(np.float32)
        self._of_cell = (phases(tops, 0 * tops)[:, None] * phases(0 * lefts, lefts))[:, :, None]
        self._heights = np.zeros((len(tops), len(lefts), _TONES, len(waves)), np.complex64)
        self._inks = inks
        self.presence = np.empty(0, np.float32)
        """How surely each cell has dots, from 0 to 1, as the first fit tells."""

    def _cells(self, plane: np.ndarray) -> np.ndarray:
        """Return a plane as (row of cells, column of cells, 1, pixel)."""
        rows, columns = self._heights.shape[:2]
        cells = np.pad(plane, self._padding).reshape(rows, self._side, columns, self._side)
        return cells.swapaxes(1, 2).reshape(rows, columns, 1, -1)

    def _shares(self, tone: np.ndarray) -> Iterator[np.ndarray]:
        """Yield, for each row of cells, how its pixels are shared among the tones."""
        steps = np.arange(_TONES, dtype=np.float32)[:, None]
        for row, known in zip(self._cells(tone), self._cells(self._known), strict=True):
            yield np.maximum(known - np.abs(row.clip(0, 1) * (_TONES - 1) - steps), 0)

    def _nearby(self, sums: np.ndarray) -> np.ndarray:
        """Add up what the cells round each one hold, in place."""
        radius = self._radius
        taps = np.exp(-0.5 * (np.arange(radius + 1)[:, None] / self._sigma) ** 2) / 2
        taps[0] /= 2
        for view in (sums, sums.swapaxes(0, 1)):
            padded = np.zeros((len(view) + 2 * radius, *view.shape[1:]), np.float32)
            padded[radius:-radius] = view
            total = filtered(padded.reshape(len(padded), -1), taps)
            view[...] = total[radius:-radius].reshape(view.shape)
        return sums

    def add(self, detail: np.ndarray, tone: np.ndarray) -> None:
        """Add the waves that some detail holds."""
        sums = np.empty_like(self._heights)
        area, power = np.empty((2, *sums.shape[:3], 1), np.float32)
        for row, (cells, shares) in enumerate(
            zip(self._cells(detail), self._shares(tone), strict=True)
        ):
            parts = shares * cells
            sums[row] = (parts @ self._in_cell).view(np.complex64) * self._of_cell[row]
            area[row, ..., 0], power[row, ..., 0] = shares.sum(axis=2), (parts**2).sum(axis=2)
        self._nearby(sums.view(np.float32))
        if not self.presence.size:
            # A line has the waves across it, but only dots have both of an ink's.
            own = (sums.real**2 + sums.imag**2)[..., : 2 * self._inks]
            strongest = np.minimum(own[..., ::2], own[..., 1::2]).max(axis=3, keepdims=True)
            ratio = (strongest / (self._nearby(power) + 1e-6)).max(axis=2, keepdims=True)
            self.presence = ((ratio - _BY_CHANCE) / (_FOR_CERTAIN - _BY_CHANCE)).clip(0, 1)
        sums *= 2 / (self._nearby(area) + _DAMPING * self._pitch**2)
        self._heights += sums

    def at(self, tone: np.ndarray) -> np.ndarray:
        """Return what the dots add to these tones."""
        (rows, columns), side = self._heights.shape[:2], self._side
        dots = np.empty((rows, side, columns, side), np.float32)
        for row, shares in enumerate(self._shares(tone)):
            heights = (self._heights[row] * self._of_cell[row].conj()).view(np.float32)
            heights *= self.presence[row]
            cells = (heights @ self._in_cell.T * shares).sum(axis=1)
            dots[row] = cells.reshape(columns, side, side).swapaxes(0, 1)
        (top, _), (left, _) = self._padding
        return dots.reshape(rows * side, -1)[top:, left:][: self._shape[0], : self._shape[1]]
