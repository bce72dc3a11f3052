"""What every operation provides: a request with its options, and the restorer made from it."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from crfdask.errors import InputError
from crfdask.options import (
    FLAG,
    NUMBER,
    NUMBERS,
    PATH,
    WHOLE,
    ValueType,
    check_choice,
    non_negative,
    one_of,
    option,
    whole_number,
)
from crfdask.solver.crf.presets import Schedule
from crfdask.solver.crf.stage import Stage
from crfdask.solver.evidence import Evidence
from crfdask.solver.image.region import Region
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.noise import NoiseModel, resolve_noise
from crfdask.solver.steps.harm import Habits
from crfdask.solver.steps.stack import Box

PRESETS = ("fast", "balanced", "best", "paper")
ALONG = ("z", "t", "auto", "none")
BLANKS = ("glass", "all", "none")
PRIORS = ("gaussian", "gsm")
_SIGMA = (
    ValueType("a number", lambda v: NUMBER.accepts(v) or isinstance(v, NoiseModel | np.ndarray))
    | NUMBERS
    | one_of("auto")
)


class Sampling(enum.IntEnum):
    """How much of an image a request must see."""

    NONE = 0
    FIXED = 1
    """Windows that can be named before any is read. The halo does not depend on them."""
    SEARCHED = 2
    """As many windows as it takes to find some that are not blank."""


class Restorer(Protocol):
    """An operation with all that was measured on the whole image, ready to run on tiles."""

    any_tiling_agrees: ClassVar[bool]
    """Whether tiles of any size give the same bits, given the exact halo."""

    @property
    def schedule(self) -> Schedule: ...
    @property
    def noise(self) -> NoiseModel: ...
    @property
    def exact_halo(self) -> int: ...
    @property
    def default_halo(self) -> int: ...

    def bytes_per_pixel(self, kind: ImageKind) -> int:
        """Return the peak working memory of `restore`, per pixel of a tile with its halo."""

    def describe(self) -> list[str]:
        """Say in words what was measured."""

    def restore(self, tile: Tile, nodata: float | None, region: Region, threads: int) -> Tile:
        """Return the restored core of a tile."""


class Finding(NamedTuple):
    """What to run, if anything, and the evidence for it. Without evidence it is the user's word."""

    restorer: Restorer | None
    evidence: tuple[Evidence, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Request:
    """An operation and its options, checked before any work. `crfdask.api` documents them."""

    operation: ClassVar[str]
    change_caption: ClassVar[str]
    """What the difference between input and result shows."""
    fills: ClassVar[bool] = False
    """Whether it invents pixels, which the output must then record."""
    mixes_bands: ClassVar[bool] = True
    """Whether one band's values can reach another, unless they are restored apart."""
    keeps_range: ClassVar[bool] = True
    """Whether saturated pixels stay saturated."""
    gains_from_stacks: ClassVar[bool] = False
    takes_sites: ClassVar[bool] = False
    """Whether it takes a raw colour mosaic as its four sites."""
    done_by: ClassVar[str] = ""
    """An operation that leaves it nothing to do, if that is the step before it."""
    borrowed_keys: ClassVar[dict[str, ValueType]] = {}
    """The keys of its step that no `option` of its own declares."""

    sigma: float | Sequence[float] | NoiseModel | None = option(None, _SIGMA, noise=PATH)  # noqa: RUF009
    strength: float = option(1.0, NUMBER)
    preset: str | Sequence[Stage] = option("balanced", one_of(*PRESETS))
    prior: str | None = option(None, one_of(*PRIORS))
    halo: int | str | None = option(None, WHOLE | one_of("exact"))
    independent_channels: bool = option(False, FLAG)
    joint_channels: bool = option(False, FLAG)
    along: str | None = option(None, one_of(*ALONG))
    smooth_blanks: str = "glass"
    insists: bool = False

    def __post_init__(self) -> None:
        self._set("smooth_blanks", check_choice("smooth_blanks", self.smooth_blanks, BLANKS))
        if self.prior is not None:
            self._set("prior", check_choice("prior", self.prior, PRIORS))
        if self.along is not None:
            self._set("along", check_choice("along", self.along, ALONG))
        if self.halo is not None and not (isinstance(self.halo, str) and self.halo == "exact"):
            self._set("halo", whole_number("halo", self.halo, 0, ' or "exact"'))
        for name in ("independent_channels", "joint_channels"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False.")
        if self.independent_channels and self.joint_channels:
            raise InputError("Give either independent_channels or joint_channels, not both.")
        self._set("sigma", _checked_sigma(self.sigma))
        self._set("preset", _checked_preset(self.preset))
        self._set("strength", non_negative("strength", self.strength))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    @classmethod
    def own_keys(cls) -> dict[str, ValueType]:
        """Return the keys that this class adds to its step in a pipeline file."""
        keys = {}
        for field in fields(cls):
            if field.metadata and field.name in vars(cls):
                if takes := field.metadata["takes"]:
                    keys[field.name] = takes
                keys |= field.metadata["other_keys"]
        return keys | cls.borrowed_keys

    @classmethod
    def from_keys(cls, keys: dict[str, Any], has_mask: bool) -> Self:
        """Make a request from the keys of a step, once the files that they name are read."""
        is_auto = isinstance(keys.get("sigma"), str) and keys["sigma"] == "auto"
        return cls(**{key: keys[key] for key in keys if not (is_auto and key == "sigma")})

    @property
    def gap_marker(self) -> float | str | None:
        """The value of the pixels that it fills besides those that a tile flags, or "nodata"."""
        return None

    def check(self, kind: ImageKind, shape: Sequence[int]) -> None:
        """Raise an error if the options cannot suit an image of this kind and shape."""
        if self.sigma is not None:
            resolve_noise(self.sigma, kind.bands)
        self.stack_axis(kind)

    def blanks_to_smooth(self, kind: ImageKind, noise: NoiseModel) -> str:
        """Return which areas of nothing but this noise the solver may leave out, of `BLANKS`.

        The paper's schedule and a user's own run as they are written. Noise that varies from
        place to place has no one level to compare with. Only 8 bits say what bright is.
        """
        may_apply = self.smooth_blanks != "glass" or kind.dtype == "uint8"
        applies = self.is_tuned and may_apply and not noise.level_range
        return self.smooth_blanks if applies else "none"

    @property
    def is_tuned(self) -> bool:
        """Whether the preset is ours to adapt, and not the paper's or the user's own."""
        return self.preset in ("fast", "balanced", "best")

    def stack_axis(self, kind: ImageKind) -> int | None:
        """Return the place in a plane's index along which it may work, if there is one."""
        if self.along in (None, "none"):
            return None
        letter = "Z" if self.along == "auto" else str(self.along).upper()
        unnamed = [place for place, other in enumerate(kind.lead) if other in "QI"]
        if letter in kind.lead:
            return kind.lead.index(letter)
        if self.along == "auto":
            return None
        if len(unnamed) != 1:
            has = (
                f"its planes are counted by {' and '.join(kind.lead)}"
                if kind.lead
                else "it is one plane"
            )
            raise InputError(
                f"The image has no {letter} axis to work along: {has}. Choose another, or name "
                "the file's axes with --axes."
            )
        return unnamed[0]

    def sampling(self, kind: ImageKind) -> Sampling:
        """Tell how much `prepare` has to see."""
        return Sampling.SEARCHED

    def parts(self, kind: ImageKind) -> tuple["Request", ...]:
        """Return the requests that do its work, in order."""
        return (self,)

    def of_band(self, band: int, kind: ImageKind) -> Self:
        """Return the request for one band of an image whose bands are restored apart."""
        if self.sigma is None:
            return self
        return replace(self, sigma=resolve_noise(self.sigma, kind.bands).band(band))

    def prepare(self, kind: ImageKind, sample: Sequence[Tile]) -> Restorer:
        """Settle everything that must be the same in every tile. Write this, or `examine`."""
        raise NotImplementedError

    def examine(self, kind: ImageKind, sample: Sequence[Tile], whole: WholeImage | None) -> Finding:
        """Do as `prepare`, for damage that may be absent, doubtful or beyond the sample."""
        return Finding(self.prepare(kind, sample))

    @property
    def is_guarded(self) -> bool:
        """Whether what it finds by itself is tested for harm. The user's word is not."""
        return not self.insists and self.strength == 1

    @property
    def reads_repaired(self) -> bool:
        """Whether it must see the whole image after the repairs, as it does the sample."""
        return False

    def habits(self, restorer: Any) -> Habits:
        """Tell how the damage that a restorer mends resembles the picture."""
        return Habits()

    def on_trial(self, restorer: Any) -> Restorer:
        """Return a restorer that removes much the same as this one, and is quicker."""
        return restorer

    def gentler(
        self, restorer: Any, kind: ImageKind, sample: Sequence[Tile], bands: set[int], is_last: bool
    ) -> Restorer | None:
        """Return one that does less in these bands, or None. The last must leave them alone."""
        return None

    def across_planes(self, restorer: Any, kind: ImageKind, boxes: Sequence[Box]) -> Restorer:
        """Return what `prepare` gave, made to work along a stack of which these are a sample."""
        return restorer

    def notes(self, kind: ImageKind) -> tuple[str, ...]:
        """Tell the user what was settled for them from the file's metadata."""
        return ()

    def own_settings(self) -> list[tuple[str, str]]:
        """Label and describe the options that only this operation has."""
        return []


def _checked_sigma(sigma: object) -> float | tuple[float, ...] | NoiseModel | None:
    if sigma is None or isinstance(sigma, NoiseModel):
        return sigma
    if isinstance(sigma, np.ndarray):
        sigma = sigma.tolist()
    if isinstance(sigma, list | tuple) and sigma:
        values = tuple(non_negative("sigma", value) for value in sigma)
        return values if len(values) > 1 else values[0]
    return non_negative("sigma", sigma)


def _checked_preset(preset: object) -> str | tuple[Stage, ...]:
    if not isinstance(preset, list | tuple):
        return check_choice("preset", preset, PRESETS)
    if not preset or not all(isinstance(stage, Stage) for stage in preset):
        raise InputError("preset must be a preset's name, or a sequence of crfdask.Stage.")
    for before, stage in zip((None, *preset), preset, strict=False):
        if not stage.rematch and (before is None or before.geometry != stage.geometry):
            raise InputError(
                "In preset, a stage with rematch=False must follow one with the same "
                "patch, group, stride, window and planes."
            )
    return tuple(preset)
