"""The operation ``screen``."""

from collections.abc import Sequence

from crfdask.solver.evidence import LIKELY, weakest
from crfdask.solver.operations.screen.inks import Lattices
from crfdask.solver.tile import ImageKind, Tile


def has_screen(sample: Sequence[Tile], kind: ImageKind) -> bool:
    """Tell whether a sample shows a halftone screen."""
    return weakest(Lattices(sample, kind).signs()).support >= LIKELY
