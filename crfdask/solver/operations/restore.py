"""The operation ``restore``, which stands for the others that find their own damage."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from crfdask.errors import InputError
from crfdask.options import TEXT, check_choice, list_of, option
from crfdask.solver.image.tile import ImageKind
from crfdask.solver.operations.deblur import Deblur
from crfdask.solver.operations.denoise import Denoise
from crfdask.solver.operations.dust import Dust
from crfdask.solver.operations.screen import Screen
from crfdask.solver.operations.spots import Spots
from crfdask.solver.operations.stripes import Stripes
from crfdask.solver.steps.request import Request, Sampling
from crfdask.stored import stored

KINDS = ("screen", "stripes", "spots", "dust", "blur", "noise")
"""In the order of mending: each would mislead the search for those after it."""
_WORDS = TEXT | list_of("a list of words", TEXT)


def kind_of(operation: str) -> str:
    """Return the kind of damage that an operation mends."""
    return {Denoise.operation: "noise", Deblur.operation: "blur"}.get(operation, operation)


class _NoiseUnlessDeblurred(Denoise):
    """Deblurring removes the noise in the same solve."""

    done_by = Deblur.operation


@stored("Request", "restore")
@dataclass(frozen=True, kw_only=True)
class Restore(Denoise):
    """Find what is wrong, and mend it. The options of `Denoise` apply to the noise."""

    operation = "restore"
    fills = True
    mixes_bands = False  # Its parts decide.
    borrowed_keys: ClassVar = {
        key: takes
        for part in (Stripes, Denoise, Dust)
        for key, takes in part.own_keys().items()
        if key != "grain"  # It follows from the kinds to fix.
    }

    fix: str | Iterable[str] | None = option(None, _WORDS)
    insist: str | Iterable[str] | None = option(None, _WORDS)
    stripes: str | float = Stripes.stripes
    dust: str = Dust.dust
    sensitivity: float = Dust.sensitivity

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("fix", "insist"):
            if (kinds := getattr(self, name)) is not None:
                self._set(name, _checked_kinds(name, kinds))
        self._set("stripes", Stripes(stripes=self.stripes).stripes)
        self._set("dust", Dust(dust=self.dust, sensitivity=self.sensitivity).dust)

    def parts(self, kind: ImageKind) -> tuple[Request, ...]:
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(Denoise)}
        own["along"] = self.along or "auto"
        preset = self.preset if isinstance(self.preset, str) else "balanced"
        shared = {field.name: own[field.name] for field in dataclasses.fields(Request)}
        shared.update(along=None, preset=preset)
        blur = Deblur(**shared)
        seeks_blur = kind_of(blur.operation) in (*(self.fix or ()), *(self.insist or ()))
        noise = (_NoiseUnlessDeblurred if seeks_blur else Denoise)(**own)
        dust = Dust(
            dust=self.dust,
            sensitivity=self.sensitivity,
            preset=preset,
            grain=bool(self.fix) and kind_of(Denoise.operation) not in (self.fix or ()),
        )
        screen = Screen(
            only_offers=Screen.operation not in (*(self.fix or ()), *(self.insist or ()))
        )
        stripes = Stripes(stripes=self.stripes)
        every = dict(zip(KINDS, (screen, stripes, Spots(), dust, blur, noise), strict=True))
        on_request = (blur,) if kind.has_infrared else (blur, dust)
        usual = [name for name in KINDS if every[name] not in on_request]
        insisted = (*(self.insist or ()), *["stripes"] * (self.stripes != "auto"))
        return tuple(
            dataclasses.replace(every[name], insists=name in insisted)
            for name in KINDS
            if name in (self.fix or usual) or name in insisted
        )

    def check(self, kind: ImageKind, shape: Sequence[int]) -> None:
        for part in self.parts(kind):
            part.check(kind, shape)
        seeks_dust = any(isinstance(part, Dust) for part in self.parts(kind))
        if not seeks_dust and (self.dust != "auto" or self.sensitivity != 1):
            raise InputError(
                "dust and sensitivity need dust among the kinds to fix: fix=dust,noise."
            )

    def sampling(self, kind: ImageKind) -> Sampling:
        return Sampling.SEARCHED


def _checked_kinds(option: str, fix: object) -> tuple[str, ...]:
    names = (
        fix.split(",") if isinstance(fix, str) else list(fix) if isinstance(fix, Iterable) else []
    )
    if not names:
        raise InputError(f"{option} must name some of {', '.join(KINDS)}, or be left out.")
    chosen = {check_choice(option, n.strip() if isinstance(n, str) else n, KINDS) for n in names}
    return tuple(name for name in KINDS if name in chosen)
