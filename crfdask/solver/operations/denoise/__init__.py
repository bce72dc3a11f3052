"""The operation ``denoise``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from crfdask.solver import tables
from crfdask.solver.bands import basis_needs_sample, choose_basis
from crfdask.solver.noise import noise_for, plane_spectra
from crfdask.solver.noise.whitening import Whitening, design_whitening
from crfdask.solver.operations.denoise.denoiser import Denoiser
from crfdask.solver.presets import PAPER, PAPER_STAGES, Schedule
from crfdask.solver.request import Request, Sampling
from crfdask.solver.stage import Stage
from crfdask.solver.tile import ImageKind, Tile
from crfdask.stored import stored

# The shape and the mean of the scale mixture's Gamma prior at each stage of denoising.
_PAPER_GAMMA = [(40, 1.18)] * 3 + [(5, 1.11)] * 4 + [(40, 0.645)] * 2 + [(40, 1.05)]


@stored("Request", "denoise")
@dataclass(frozen=True, kw_only=True)
class Denoise(Request):
    """Remove noise."""

    operation = "denoise"
    change_caption = "What was removed, amplified. It should look like noise."

    def sampling(self, kind: ImageKind) -> Sampling:
        if self.sigma is None:
            return Sampling.SEARCHED
        return Sampling.FIXED if basis_needs_sample(kind) else Sampling.NONE

    def prepare(self, kind: ImageKind, sample: Sequence[Tile]) -> Denoiser:
        noise = noise_for(self.sigma, kind, sample)
        scale = [sigma * self.strength for sigma in noise.band_sigmas]
        basis = choose_basis(kind, scale, sample, opponent=noise.opponent)
        whitening: tuple[Whitening, ...] = ()
        if noise.spectra and basis.rotation:
            spectra = plane_spectra(noise, basis.rotation)
            whitening = tuple(design_whitening(power, camera=noise.opponent) for power in spectra)
        return Denoiser(denoising_schedule(self), noise, basis, whitening)


def denoising_schedule(request: Request) -> Schedule:
    """Return the schedule that a request for denoising names."""
    preset = request.preset
    prior = request.prior or ("gsm" if preset in ("balanced", "best") else "gaussian")
    if not isinstance(preset, str):
        return Schedule(tuple(preset), prior)
    if preset != "paper":
        return Schedule(tables.load(f"denoise-{preset}-{prior}"), prior)
    return Schedule(tuple(_paper_denoising(index, prior) for index in PAPER_STAGES), prior)


def _paper_denoising(index: int, prior: str) -> Stage:
    # λσ² is the paper's at σ = 25. Its λ alone would tie the result to the image's scale.
    ratio = 1e-4 * 25**2 * 1.2**index
    stage = replace(PAPER, variance=1 / (1 + ratio), blend=ratio / (1 + ratio))
    if prior == "gaussian":
        return stage
    shape, mean = _PAPER_GAMMA[index]
    return replace(stage, variance=stage.variance / mean, gamma_shape=shape)
