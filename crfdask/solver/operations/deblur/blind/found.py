"""The estimate that a user is given."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crfdask.solver.evidence import FOUND, Evidence


@dataclass(frozen=True, repr=False, eq=False)
class Psf:
    """What `estimate_psf` found. Print it for plain words, or pass it to `deblur` as ``psf``.

    `numpy.asarray` gives its weights. They are a single 1 unless a blur was `found`.

    Examples
    --------
    >>> blocks = np.kron(np.random.default_rng(0).random((12, 12)), np.ones((11, 11)))
    >>> psf = crfdask.estimate_psf(blocks)
    >>> print(psf)
    none found: the picture is sharp
    >>> psf.found, np.asarray(psf).shape
    (False, (1, 1))
    """

    _weights: np.ndarray
    _evidence: Evidence

    @property
    def found(self) -> bool:
        """Whether there is a blur, and the estimate of it can be trusted."""
        return self._evidence.outcome == FOUND

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._weights if self.found else [[1.0]], dtype)

    def __str__(self) -> str:
        verdict = "unsure: " if self._evidence.is_doubt else "" if self.found else "none found: "
        return verdict + self._evidence.reason

    def __repr__(self) -> str:
        return f"<Psf: {self}>"
