"""One stage of the solver, as plain data."""

import dataclasses
import math
from dataclasses import dataclass
from numbers import Integral, Real

from crfdask.errors import InputError
from crfdask.stored import stored

_KEPT = ("keep", "keep_in_chroma")
_WHOLE_RANGES = {"group": (2, 256), "patch": (2, 24), "stride": (1, 24), "window": (8, 64)}
_WHOLE_RANGES |= {
    "depth": (1, 8),
    "plane_stride": (1, 8),
    "nearby_planes": (0, 8),
    "match_step": (1, 2),
}
_POSITIVE = (
    "variance",
    "gamma_shape",
    "gap_variance",
    "self_weight",
    "pull",
    "flat_rank",
    "clear_above",
)
_MOST_CANDIDATES = 4096


@stored("Stage")
@dataclass(frozen=True, kw_only=True)
class Stage:
    """One round of matching, fitting, updating and aggregating.

    A sequence of stages can be passed in place of a preset's name.

    Parameters
    ----------
    group : int
        Patches per group.
    variance : float
        The noise variance that the update assumes. It is in units of σ² for `denoise`; for
        `inpaint` and `deblur` it is in grey levels squared, as if the image spanned 0..255.
    patch : int
        Side of a patch, in pixels.
    stride : int
        Distance between reference patches. Time falls with its square.
    window : int
        Side of the search window: a multiple of 8, up to 64.
    keep : int, optional
        Update only this many of the nearest patches of each group. The default is all.
    keep_in_chroma : int, optional
        Replaces ``keep`` in all planes but the first, which hold little detail.
    blend : float
        The share of the current estimate, against the data, in the target of the update.
    gain : float
        Multiplies the change that the update makes to the target.
    recentre : float
        The share of the target's mean, against the estimate's, in the centre of the prior.
    weight_power : float
        A patch's weight is ``(1 + rank) ** -weight_power``, with its group's effective rank.
    weight_by_patch : float
        The share of the patch's own Mahalanobis energy in that rank.
    weight_decay : float
        The last patch of a group weighs ``1 + weight_decay`` times less than the first.
    softness : float
        From 0 to 1: how far a patch's weight falls, in the fit and in the average, towards the
        end of its group. At 1 a patch enters or leaves a group with no jump in the result.
    taper : float
        β of the Kaiser window on each patch when aggregating; 0 is flat.
    gamma_shape : float
        ν in the scale mixture's v ~ Gamma(ν, ν). The Gaussian prior ignores it.
    rematch : bool
        False reuses the groups of the stage before, which must have the same geometry.
    momentum : float
        Extrapolation from the last two estimates, for `inpaint` and `deblur`.
    noise_factor : float
        For `inpaint` and `deblur`: this many times σ² is added to ``variance``.
    pull : float
        For `deblur`: the weight of the estimate against the data, in units of σ² / variance.
    gap_variance : float, optional
        For `inpaint`: the variance of the target at missing pixels. It gives each patch a
        system of its own, which is slower and more exact.
    self_weight : float
        With ``gap_variance``: the weight of a patch in its own prior. Below 1, a patch is less
        able to confirm its own earlier guess.
    match_step : int
        2 matches on the means of 2×2 pixels, which is faster. The patch's side must be even.
    depth : int
        Across a stack: the planes of a patch.
    plane_stride : int
        Across a stack: the distance between planes with reference patches, at most ``depth``.
    nearby_planes : int
        Across a stack: the planes searched on each side. All windows hold at most 4096 places.
    flat_below, clear_above : float
        A group whose pixels vary by less than the first, or by more than the second, in units of
        ``variance``, gets a scalar filter in place of a factorisation. Smooth variation counts
        three times against the first. ``softness`` plays no part in that filter, and a stage with
        ``gap_variance`` never uses it.
    flat_rank : float
        Over how many equal eigenvalues that filter takes the group's variance to be spread.

    Examples
    --------
    >>> crfdask.denoise(np.eye(32), 0.1, preset=[crfdask.Stage(group=16, variance=4)]).shape
    (32, 32)
    """

    group: int
    variance: float
    patch: int = 8
    stride: int = 6
    window: int = 32
    keep: int | None = None
    keep_in_chroma: int | None = None
    blend: float = 0.0
    gain: float = 1.0
    recentre: float = 0.0
    weight_power: float = 1.0
    weight_by_patch: float = 0.0
    weight_decay: float = 0.0
    softness: float = 0.0
    taper: float = 0.0
    gamma_shape: float = 10.0
    rematch: bool = True
    momentum: float = 0.0
    noise_factor: float = 1.0
    pull: float = 1.2
    gap_variance: float | None = None
    self_weight: float = 1.0
    depth: int = 1
    plane_stride: int = 1
    nearby_planes: int = 0
    match_step: int = 1
    flat_below: float = 0.0
    flat_rank: float = 16.0
    clear_above: float | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is None and field.default is None:
                continue
            if not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"Stage.{field.name} must be a finite number, not {value!r}.")
        for name, (low, high) in (_WHOLE_RANGES | dict.fromkeys(_KEPT, (1, self.group))).items():
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, Integral) and low <= int(value) <= high
            ):
                raise InputError(f"Stage.{name} must be a whole number from {low} to {high}.")
        if not 0 <= self.softness <= 1:
            raise InputError("Stage.softness must lie between 0 and 1.")
        if (2 * self.nearby_planes + 1) * self.window**2 > _MOST_CANDIDATES:
            raise InputError("Stage.nearby_planes is too large for this window. Lower either.")
        if self.patch % self.match_step:
            raise InputError("Stage.match_step=2 needs an even Stage.patch.")
        if self.plane_stride > self.depth:
            raise InputError("Stage.plane_stride must not exceed Stage.depth.")
        if self.window % 8:
            raise InputError(f"Stage.window must be a multiple of 8, not {self.window}.")
        for name in _POSITIVE:
            if getattr(self, name) is not None and getattr(self, name) <= 0:
                raise InputError(f"Stage.{name} must be above 0.")
        for name in ("weight_power", "weight_decay", "taper", "noise_factor", "flat_below"):
            if getattr(self, name) < 0:
                raise InputError(f"Stage.{name} must not be negative.")

    @property
    def geometry(self) -> tuple[int, ...]:
        """The settings that decide the groups."""
        across = self.depth, self.plane_stride, self.nearby_planes, self.match_step
        return self.patch, self.group, self.stride, self.window, *across

    @property
    def has_shortcuts(self) -> bool:
        """Whether some groups may go without a factorisation."""
        return bool(self.flat_below or self.clear_above)

    @property
    def span(self) -> int:
        """The side of the square in which a group's patches start. A window may follow motion."""
        return self.window * (2 if self.nearby_planes > 1 else 1)

    @property
    def reach(self) -> int:
        """How far, in pixels, one input pixel can affect the stage's result."""
        return self.span + self.patch - 2 + (self.nearby_planes > 1)

    @property
    def plane_reach(self) -> int:
        """The same, in planes."""
        return 2 * self.nearby_planes + self.depth - 1
