"""The operation ``deblur``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from crfdask.errors import InputError
from crfdask.options import NUMBER, PATH, ValueType, list_of, one_of, option
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.operations.deblur import channels
from crfdask.solver.operations.deblur.blind import find_blur
from crfdask.solver.operations.deblur.channels import ByChannel, PassOver
from crfdask.solver.operations.deblur.diffraction import microscope_psf
from crfdask.solver.operations.deblur.known import restorer_for
from crfdask.solver.operations.deblur.microscope import completed, is_microscope, lens_of
from crfdask.solver.operations.deblur.psf import AUTO, NO_PSF
from crfdask.solver.steps.request import BLANKS, Finding, Request
from crfdask.stored import stored

_ROWS: ValueType = ValueType(
    "rows of numbers, or a list with one PSF for each channel",
    lambda v: hasattr(v, "__array__") or list_of("", NUMBER | PATH | _ROWS).accepts(v),
)


@stored("Request", "deblur")
@dataclass(frozen=True, kw_only=True)
class Deblur(Request):
    """Undo the blur ``psf``, which is given as a name, as weights, or for each channel."""

    operation = "deblur"
    change_caption = "Before minus after, amplified. Edges show where they were sharpened."
    borrowed_keys: ClassVar = {"smooth_blanks": one_of(*BLANKS)}

    psf: Any = option(AUTO, PATH | _ROWS)  # noqa: RUF009 - it is a field

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("psf", channels.checked(self.psf))
        if self._is_deep and self.along in (None, "auto"):
            self._set("along", "z")
        may_be_deep = any(map(is_microscope, self._psfs))
        if self._is_deep != (self.along in ("z", "t")) and (self._is_deep or not may_be_deep):
            raise InputError(
                "deblur works across planes only with a 3-D psf, such as gaussian:2,1,1, and "
                "always with one. Change the psf, or leave out along and stack_axis."
            )

    @property
    def _psfs(self) -> tuple:
        return self.psf.psfs if isinstance(self.psf, ByChannel) else (self.psf,)

    @property
    def _is_deep(self) -> bool:
        return any(channels.depth(psf) == 3 for psf in self._psfs)

    def parts(self, kind: ImageKind) -> tuple[Self]:
        """Return it with the file's optics filled in. Bands with different PSFs are kept apart."""
        if not isinstance(self.psf, ByChannel) and not is_microscope(self.psf):
            return (self,)
        psfs = self._psfs if isinstance(self.psf, ByChannel) else self._psfs * kind.bands
        if len(psfs) != kind.bands:
            raise InputError(
                f"psf holds {len(psfs)} PSFs, and the image has {kind.bands} channel(s). Give one "
                'PSF, or one for each channel, with "none" for a channel to leave alone.'
            )
        names = {one: completed(one, kind, self.along) for one in {*filter(is_microscope, psfs)}}
        psfs = tuple(names[p][band] if is_microscope(p) else p for band, p in enumerate(psfs))
        is_deep = any(is_microscope(psf) and lens_of(psf).step for psf in psfs)
        along = "z" if is_deep and self.along != "t" else self.along
        if all(psf == psfs[0] for psf in psfs):
            return (replace(self, psf=psfs[0], along=along),)
        if self.joint_channels:
            raise InputError("joint_channels needs one psf for all channels. Leave it out.")
        is_apart = self.independent_channels or not kind.stains
        return (replace(self, psf=ByChannel(psfs), along=along, independent_channels=is_apart),)

    def of_band(self, band: int, kind: ImageKind) -> Self:
        own = super().of_band(band, kind)
        if not isinstance(self.psf, ByChannel):
            return own
        psf = self.psf.psfs[band]
        if psf == NO_PSF:
            return replace(own, psf=ByChannel((psf,)), along=None)
        return replace(own, psf=psf, along=None if channels.depth(psf) == 2 else self.along)

    def check(self, kind: ImageKind, shape: Sequence[int]) -> None:
        if self._is_deep and not kind.lead:
            raise InputError("psf is 3-D, and the image has no Z axis. Give a 2-D psf.")
        if all(psf == NO_PSF for psf in self._psfs):
            raise InputError("psf is none for every channel, so there is nothing to do. Give one.")
        Request.check(self.parts(kind)[0], kind, shape)
        for *_, rows, columns in (np.shape(psf) for psf in self._psfs if channels.depth(psf)):
            if rows > shape[-2] or columns > shape[-1]:
                raise InputError(
                    f"psf ({rows}×{columns}) is larger than the image ({shape[-2]}×{shape[-1]}). "
                    "Crop it to its bright part, and check that the two are not swapped."
                )

    def examine(self, kind: ImageKind, sample: Sequence[Tile], whole: WholeImage | None) -> Finding:
        (psf,) = self._psfs
        if psf == NO_PSF:
            return Finding(PassOver())
        if psf == AUTO:
            return find_blur(self, kind, sample, whole)
        if is_microscope(psf):
            shape, axis = whole.shape if whole else sample[0].pixels.shape, self.stack_axis(kind)
            planes = shape[axis] if whole and axis is not None else 1
            weights = microscope_psf(lens_of(psf), (planes, shape[-2], shape[-1]))
            psf = weights if len(weights) > 1 else weights[0]
        return Finding(restorer_for(self, psf, kind, sample, whole))

    @property
    def is_guarded(self) -> bool:
        return False  # What it changes follows the picture's detail, and is meant to.

    @property
    def reads_repaired(self) -> bool:
        return AUTO in self._psfs  # Stripes, spots and dots would pass for sharp detail.

    def notes(self, kind: ImageKind) -> tuple[str, ...]:
        names = {band: psf for band, psf in enumerate(self._psfs, 1) if is_microscope(psf)}
        notes = [
            "the PSF" + f" of band {band}" * (len(self._psfs) > 1) + f" is {name}"
            for band, name in names.items()
        ]
        if names and self.along in (None, "auto") and set(kind.lead) & set("ZQI"):
            notes.append("each plane is sharpened alone. If they are a z-stack, add step= in µm")
        return tuple(notes)

    def own_settings(self) -> list[tuple[str, str]]:
        return [("Blur", "; ".join(map(channels.in_words, self._psfs)))]
