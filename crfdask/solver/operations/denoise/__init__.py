"""The operation ``denoise``."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from crfdask.errors import InputError
from crfdask.options import NUMBER, check_choice, non_negative, one_of, option
from crfdask.solver.crf import tables
from crfdask.solver.crf.presets import Schedule
from crfdask.solver.evidence import FOUND, LEFT, Evidence, figures
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.noise import NoiseModel, before_jpeg, plane_spectra, read_noise, resolve_noise
from crfdask.solver.noise.fields import scaled, with_hidden_noise
from crfdask.solver.noise.model import SPECKLE_FORMS, is_correlated
from crfdask.solver.noise.whitening import Whitening, design_whitening
from crfdask.solver.operations.denoise import blotches
from crfdask.solver.operations.denoise.denoiser import Denoiser
from crfdask.solver.operations.denoise.dequantiser import Dequantiser
from crfdask.solver.operations.denoise.despeckler import (
    Despeckler,
    as_roots,
    noise_of_roots,
    typical_logs,
)
from crfdask.solver.operations.denoise.faintness import is_faint, rounding_is_faint
from crfdask.solver.operations.denoise.limits import error_variance
from crfdask.solver.operations.denoise.schedules import denoising_schedule, is_ours_to_choose, tuned
from crfdask.solver.steps.harm import Habits
from crfdask.solver.steps.request import BLANKS, Finding, Request, Restorer, Sampling
from crfdask.solver.steps.stack import Box, fitted_to, likeness
from crfdask.solver.values.bands import basis_needs_sample, choose_basis
from crfdask.stored import stored

_FAINTEST_COUNTS = 0.75
_GENTLER = 0.6  # On the sigma, after each trial that shows harm.
_MOST_LIGHT_IN_COLOUR = 0.1  # A photograph's darkest colour is mostly noise, clipped at zero.
_EVEN_WITHIN = 3  # A curve that spans more than this ratio of sigmas is no exact guide.


@stored("Request", "denoise")
@dataclass(frozen=True, kw_only=True)
class Denoise(Request):
    """Remove noise."""

    operation = "denoise"
    change_caption = "What was removed, amplified. It should look like noise."
    gains_from_stacks = True
    takes_sites = True
    borrowed_keys: ClassVar = {"smooth_blanks": one_of(*BLANKS)}

    looks: float | None = option(None, NUMBER)
    speckle: str | None = option(None, one_of(*SPECKLE_FORMS))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.speckle is not None:
            self._set("speckle", check_choice("speckle", self.speckle, SPECKLE_FORMS))
        if self.looks is not None and not 0.5 <= non_negative("looks", self.looks) <= 1e6:
            raise InputError(f"looks must be at least 0.5, not {self.looks!r}. One look is 1.")
        if self.sigma is not None and (self.looks or self.speckle):
            raise InputError("looks and speckle describe the noise, so leave out sigma and noise.")

    def sampling(self, kind: ImageKind) -> Sampling:
        if self.stack_axis(kind) is not None:
            return Sampling.SEARCHED
        if self.sigma is None or (isinstance(self.sigma, NoiseModel) and self.sigma.speckle):
            return Sampling.SEARCHED
        is_read = basis_needs_sample(kind) or self._weighs_detail(kind)
        return Sampling.FIXED if is_read else Sampling.NONE

    def examine(self, kind: ImageKind, sample: Sequence[Tile], whole: WholeImage | None) -> Finding:
        if self.sigma is not None:
            return Finding(self._restorer(resolve_noise(self.sigma, kind.bands), kind, sample))
        reading = read_noise(sample, kind, self.speckle or "", self.looks or 0)
        measured, noise, evidence = reading
        if self.insists:
            noise, evidence = measured, tuple(one.insisted() for one in evidence)
        elif self.is_guarded and np.dtype(kind.dtype).kind != "f":
            noise, evidence = _without_the_faint(noise, evidence)
        rounded = before_jpeg.coefficients(sample, kind) if self.is_tuned else None
        if rounded is None or kind.quantisation is None or noise.speckle:
            return Finding(self._restorer(noise, kind, sample), evidence)
        share = before_jpeg.noise_share(rounded, kind.quantisation.steps[0], reading)
        restorer = self._dequantiser(noise, 1 if self.insists else share, kind, sample)
        found = ("jpeg_quality", kind.quantisation.quality), ("noise_share", restorer.noise_share)
        of_file = Evidence("noise", FOUND, 1.0, "the file gives JPEG's rounding", figures(found))
        return Finding(restorer, (*evidence * bool(restorer.noise_share), of_file))

    def habits(self, restorer: Any) -> Habits:
        if _only_rounds(restorer):  # Its limits are the guard.
            return Habits(True, True, True, math.inf)
        noise = restorer.noise
        levels = np.concatenate([noise.by_intensity(b)[1] for b in range(len(noise.band_sigmas))])
        is_processed = noise.opponent or bool(noise.hidden)  # Flat places were smoothed most.
        is_uneven = bool(noise.level_range) or levels.max() > _EVEN_WITHIN * levels.min()
        habits = Habits(is_processed, False, is_processed or is_uneven)
        # Speckle's amplitudes and decibels come back as those of the mean intensity.
        if noise.speckle:
            return habits._replace(most_light=math.inf)
        if is_processed:
            return habits._replace(most_light=_MOST_LIGHT_IN_COLOUR)
        is_gaussian = bool(noise.level_range) or (is_uneven and is_correlated(noise))
        return habits._replace(is_gaussian=is_gaussian)

    def on_trial(self, restorer: Any) -> Restorer:
        if isinstance(restorer, Despeckler):
            return replace(restorer, of_roots=self.on_trial(restorer.of_roots))  # type: ignore[arg-type]
        fast = tuned("fast-gaussian")
        if isinstance(restorer, Dequantiser):  # It is the noise that is on trial, if there is any.
            share = math.ceil(restorer.noise_share)
            restorer = replace(restorer, within_limits=tuned("faint-jpeg"), noise_share=share)
        return replace(restorer, schedule=fast, blanks="none")

    def gentler(
        self, restorer: Any, kind: ImageKind, sample: Sequence[Tile], bands: set[int], is_last: bool
    ) -> Restorer:
        noise = restorer.noise
        factor = 0 if is_last or noise.speckle else _GENTLER
        if noise.level_range and factor:  # What is measured in each place would undo the factor.
            noise, factor = replace(noise, level_range=()), min(2 * noise.level_range[0], 1)
        noise = scaled(noise, bands, factor)
        if isinstance(restorer, Dequantiser):
            return self._dequantiser(noise, restorer.noise_share, kind, sample)
        return self._restorer(noise, kind, sample)

    def _restorer(
        self, noise: NoiseModel, kind: ImageKind, sample: Sequence[Tile]
    ) -> Denoiser | Despeckler:
        if not noise.speckle:
            denoiser = self._denoiser(noise, kind, sample)
            is_light = self._weighs_detail(kind) and is_faint(denoiser, sample, kind.nodata)
            return replace(denoiser, schedule=tuned("faint-gaussian")) if is_light else denoiser
        typical = typical_logs(sample, kind, noise)
        roots = [Tile(as_roots(tile, kind.nodata, noise, typical)) for tile in sample]
        of_roots = self._denoiser(noise_of_roots(noise), ImageKind(kind.bands, "float32"), roots)
        return Despeckler(noise, replace(of_roots, keeps_points=False, blanks="none"), typical)

    def _denoiser(self, found: NoiseModel, kind: ImageKind, sample: Sequence[Tile]) -> Denoiser:
        noise = with_hidden_noise(found)
        scale = [sigma * self.strength for sigma in noise.band_sigmas]
        basis = choose_basis(kind, scale, sample, opponent=noise.opponent)
        whitening: tuple[Whitening, ...] = ()
        blotch_sigmas: tuple[float, ...] = ()
        if noise.spectra and basis.rotation:
            spectra = plane_spectra(noise, basis.rotation)
            whitening = tuple(design_whitening(power, camera=noise.opponent) for power in spectra)
            if noise.blotches:
                blotch_sigmas = blotches.sigmas(found, basis, self.strength)
        return Denoiser(
            denoising_schedule(self, found),
            found,
            basis,
            whitening,
            blotch_sigmas,
            mirrors_at_gaps=True,
            keeps_points=True,
            smooths_widely=True,
            blanks=self.blanks_to_smooth(kind, found),
        )

    def _weighs_detail(self, kind: ImageKind) -> bool:
        """Tell whether the image has a say in the stages. One band with a bare sigma is unread."""
        is_bare = self.sigma is not None and not resolve_noise(self.sigma, kind.bands).curves
        return is_ours_to_choose(self) and (kind.bands > 1 or not is_bare)

    def _dequantiser(
        self, noise: NoiseModel, share: float, kind: ImageKind, sample: Sequence[Tile]
    ) -> Dequantiser:
        assert kind.quantisation
        if not all(with_hidden_noise(noise).band_sigmas):  # Such a band would take no part.
            share = round(share) if noise.sigma else 0
        plain = self._denoiser(noise, kind, sample) if share else None
        is_light = plain is not None and is_faint(plain, sample, kind.nodata)
        if is_light and share < 1:  # A second pass would take as much detail as it takes noise.
            share = 0
        within_limits = tuned("faint-jpeg", self.prior or "gaussian")
        if self.preset != "fast" and share <= 0.5:
            rounded = before_jpeg.coefficients(sample, kind)
            if not (is_ours_to_choose(self) and rounding_is_faint(rounded)):
                within_limits = tuned("balanced-jpeg", self.prior or "gsm")
        if plain is None or not share:
            sigma = math.sqrt(error_variance(np.array(kind.quantisation.steps[0])))
            noise = NoiseModel((sigma,) * kind.bands, zero_is_gap=noise.zero_is_gap)
            plain = replace(self._denoiser(noise, kind, sample), schedule=within_limits)
        elif share <= 0.5:  # A pass that counts for less than the other is a quick one.
            plain = replace(plain, schedule=tuned("fast-gaussian"))
        elif is_ours_to_choose(self) and (is_light or len(noise.hidden) == 2):
            plain = replace(
                plain, schedule=tuned("faint-gaussian" if is_light else "balanced-camera")
            )
        return Dequantiser(
            **{field.name: getattr(plain, field.name) for field in fields(plain)},
            quantisation=kind.quantisation,
            within_limits=within_limits,
            noise_share=share,
            strength=self.strength,
        )

    def across_planes(self, restorer: Any, kind: ImageKind, boxes: Sequence[Box]) -> Restorer:
        if _only_rounds(restorer):
            return restorer
        alike, share_noise = likeness(boxes, kind.nodata, restorer.noise)
        if not isinstance(self.preset, str) or share_noise or not alike:
            return restorer
        if self.preset == "paper":
            stages = tuple(replace(s, window=32, nearby_planes=1) for s in restorer.schedule.stages)
        else:
            stages = fitted_to(tables.load(f"denoise-{self.preset}-stack"), boxes)
        schedule = Schedule(stages, self.prior or "gaussian")
        if isinstance(restorer, Despeckler):
            return replace(restorer, of_roots=replace(restorer.of_roots, schedule=schedule))
        return replace(restorer, schedule=schedule, keeps_events=True, blanks="none")

    def own_settings(self) -> list[tuple[str, str]]:
        said = [("Looks", self.looks), ("Speckle", self.speckle)]
        return [(label, str(value)) for label, value in said if value]


def _only_rounds(restorer: Restorer) -> bool:
    """Tell whether it takes a JPEG's rounding for all the noise that there is."""
    return isinstance(restorer, Dequantiser) and not restorer.noise_share


def _without_the_faint(
    noise: NoiseModel, evidence: Sequence[Evidence]
) -> tuple[NoiseModel, tuple[Evidence, ...]]:
    """Leave alone the doubtful bands whose noise is so faint that rounding would add as much."""
    doubted = {band for one in evidence if one.is_doubt for band in one.bands or [0]}
    faint = {band for band in doubted if noise.band_sigmas[band] < _FAINTEST_COUNTS}
    if noise.hidden or not faint:
        return noise, tuple(evidence)
    return scaled(noise, faint, 0), tuple(
        replace(one, outcome=LEFT) if faint & set(one.bands or [0]) else one for one in evidence
    )
