"""The operation ``deblur``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from crfdask.errors import InputError
from crfdask.options import NUMBERS, PATH, ValueType, list_of, one_of
from crfdask.solver.operations.deblur.known import restorer_for
from crfdask.solver.operations.deblur.psf import checked_psf
from crfdask.solver.request import BLANKS, Finding, Request
from crfdask.solver.tile import ImageKind, Tile
from crfdask.solver.whole import WholeImage
from crfdask.stored import stored

_ROWS = ValueType(
    "rows of numbers",
    lambda v: isinstance(v, np.ndarray) or list_of("", NUMBERS | list_of("", NUMBERS)).accepts(v),
)


@stored("Request", "deblur")
@dataclass(frozen=True, kw_only=True)
class Deblur(Request):
    """Undo the blur ``psf``, which is given as a name or as rows of weights."""

    operation = "deblur"
    change_caption = "Before minus after, amplified. Edges show where they were sharpened."
    keys: ClassVar = {"psf": PATH | _ROWS, "smooth_blanks": one_of(*BLANKS)}

    psf: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("psf", checked_psf(self.psf))
        if np.ndim(self.psf) == 3 and self.along in (None, "auto"):
            self._set("along", "z")
        if (np.ndim(self.psf) == 3) != (self.along in ("z", "t")):
            raise InputError(
                "deblur works across planes only with a 3-D psf, such as gaussian:2,1,1, and "
                "always with one. Change the psf, or leave out along and stack_axis."
            )

    def check(self, kind: ImageKind, shape: Sequence[int]) -> None:
        if np.ndim(self.psf) == 3 and not kind.lead:
            raise InputError("psf is 3-D, and the image has no Z axis. Give a 2-D psf.")
        super().check(kind, shape)
        rows, columns = np.shape(self.psf)[-2:]
        if rows > shape[-2] or columns > shape[-1]:
            raise InputError(
                f"psf ({rows}×{columns}) is larger than the image ({shape[-2]}×{shape[-1]}). "
                "Crop it to its bright part, and check that the two are not swapped."
            )

    def examine(self, kind: ImageKind, sample: Sequence[Tile], whole: WholeImage | None) -> Finding:
        return Finding(restorer_for(self, self.psf, kind, sample, whole))

    def prepare(self, kind: ImageKind, sample: Sequence[Tile]) -> Any:
        return self.examine(kind, sample, None).restorer

    def own_settings(self) -> list[tuple[str, str]]:
        return [("Blur", f"A kernel of {'×'.join(map(str, np.shape(self.psf)))} pixels")]
