"""Denoising: every pixel is observed, with noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crfdask.kernels.images import blend
from crfdask.solver.bands import Basis, basis_needs_sample, choose_basis
from crfdask.solver.canvas import Canvas, Region
from crfdask.solver.filling import extend_known
from crfdask.solver.loop import Target, solve
from crfdask.solver.noise import NoiseModel, estimate_noise_model, resolve_noise
from crfdask.solver.plain import stored
from crfdask.solver.presets import LONGEST_DEFAULT_HALO, Schedule, denoising_schedule
from crfdask.solver.request import Request
from crfdask.solver.stage import Stage
from crfdask.solver.tile import ImageKind, Tile, add_change


@stored
@dataclass(frozen=True)
class Denoising:
    """A request to denoise, with all that was measured on the whole image."""

    schedule: Schedule
    noise: NoiseModel
    basis: Basis

    @staticmethod
    def needs_sample(request: Request, kind: ImageKind) -> bool:
        """Tell whether `prepare` has to see pixels. With ``sigma`` given, the halo never does."""
        return request.sigma is None or basis_needs_sample(kind)

    @classmethod
    def prepare(cls, request: Request, kind: ImageKind, sample: Sequence[Tile]) -> Denoising:
        """Settle everything that must be the same in every tile."""
        if request.sigma is None:
            noise = estimate_noise_model(sample, kind)
        else:
            noise = resolve_noise(request.sigma, kind.bands)
        scale = [sigma * request.strength for sigma in noise.band_sigmas]
        return cls(denoising_schedule(request), noise, choose_basis(kind, scale, sample))

    @property
    def exact_halo(self) -> int:
        """The halo with which a tile equals the whole image bit for bit."""
        return self.schedule.reach + self.schedule.largest_patch - 1

    @property
    def default_halo(self) -> int:
        """The exact halo, unless the schedule is long."""
        short = self.schedule.reach <= LONGEST_DEFAULT_HALO
        return self.exact_halo if short else LONGEST_DEFAULT_HALO

    def bytes_per_pixel(self, bands: int) -> int:
        """The peak working memory of `restore`, per pixel of a tile with its halo."""
        return 24 * bands + 8

    def restore(self, tile: Tile, nodata: float | None, region: Region, threads: int) -> Tile:
        """Return the restored core of a tile."""
        core, unknown = tile.crop(*region.core), tile.unknown(nodata)
        if not self.basis.rotation or unknown[:, *region.core].all():
            return core
        bands = self.basis.normalise(tile.pixels, unknown)
        unknown = np.isnan(bands)
        extend_known(bands, self.schedule.largest_patch - 1)
        noisy = _Noisy(self.basis.rotate(bands), ~unknown.all(axis=0), region, self.schedule)
        del bands
        change = solve(noisy, self.schedule.stages, self.schedule.prior, threads)
        change -= noisy.data
        change = noisy.canvas.inside(change)[:, *region.core]
        del noisy
        restored = core.pixels.copy()
        for band, step in enumerate(self.basis.unrotate(change)):
            known = ~unknown[band][region.core]
            step = np.where(known, step, 0) * np.float64(self.basis.scale[band])
            np.copyto(restored[band], add_change(restored[band], step, nodata), where=known)
        return Tile(restored, core.flags, solved=True)


class _Noisy:
    """The observation model y = x + noise, on planes whose noise has unit variance."""

    reach = 0

    def __init__(
        self, planes: np.ndarray, known: np.ndarray, region: Region, schedule: Schedule
    ) -> None:
        self.canvas = Canvas(planes.shape, region, schedule.stages)
        self.data = self.canvas.pad(planes)
        self.wanted = None if known.all() else known
        self._blended: np.ndarray | None = None

    def start(self) -> np.ndarray:
        return self.data.copy()

    def target(self, estimate: np.ndarray, stage: Stage, index: int) -> Target:
        if index == 0:
            return Target(estimate, stage.variance)
        if stage.blend == 0:
            return Target(self.data, stage.variance)
        if self._blended is None:
            self._blended = np.empty_like(estimate)
        blend(self._blended.ravel(), self.data.ravel(), estimate.ravel(), np.float32(stage.blend))
        return Target(self._blended, stage.variance)
