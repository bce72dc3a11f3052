"""Restore arrays: NumPy, Dask or xarray."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from crfdask.layout import Layout
from crfdask.solver.noise import NoiseModel, estimate_noise_model
from crfdask.solver.psf import is_psf_name
from crfdask.solver.request import DEFAULT_MAX_GAP, Request, whole_number
from crfdask.solver.stage import Stage
from crfdask.tiling.arrays import array_reader, restore_lazily, restore_now
from crfdask.tiling.sampling import draw_sample

Sigma = float | Sequence[float] | NoiseModel | None
Preset = str | Sequence[Stage]


def denoise(
    image: Any,
    sigma: Sigma = None,
    *,
    preset: Preset = "balanced",
    prior: str | None = None,
    channel_axis: int | str | None = None,
    strength: float = 1.0,
    independent_channels: bool = False,
    tile: int | None = None,
    halo: int | str | None = None,
    workers: int | None = None,
) -> Any:
    """Remove noise from an image.

    Parameters
    ----------
    image : numpy.ndarray, dask.array.Array or xarray.DataArray
        Integers or floats at any scale. The last two axes other than ``channel_axis`` are rows
        and columns; any others are restored plane by plane. NaNs, masked pixels and a
        DataArray's ``_FillValue`` stay as they are and do not spread.
    sigma : float, sequence of float or NoiseModel, optional
        The noise's standard deviation in the image's own units: one value, one for each channel,
        or a model from `estimate_noise`. By default the noise is estimated from a sample.
    preset : {"fast", "balanced", "best", "paper"} or sequence of Stage
        Time against quality. ``paper`` is the published schedule.
    prior : {"gaussian", "gsm"}, optional
        The patch prior. The default is the preset's own choice.
    channel_axis : int or str, optional
        The axis of colours or bands, which are restored jointly. Three are taken for RGB.
    strength : float
        Multiplies the noise level. Below 1 keeps more grain; above 1 smooths more.
    independent_channels : bool
        Restore each channel on its own, so that none can borrow structure from another.
    tile : int, optional
        The side of a tile. The default is a Dask array's own chunks.
    halo : int or "exact", optional
        The overlap between tiles. The default is exact for ``fast`` and ``balanced``, and 128
        pixels for longer schedules.
    workers : int, optional
        Threads for a NumPy array. The default is one for each core.

    Returns
    -------
    array
        Of the input's type, shape and dtype. A Dask array stays lazy.

    Raises
    ------
    ValueError
        If an argument is not valid, before any work.
    """
    request = Request(
        operation="denoise",
        sigma=sigma,
        preset=preset,
        prior=prior,
        halo=halo,
        strength=strength,
        independent_channels=independent_channels,
    )
    return _restore(request, Layout(image, channel_axis), tile, workers)


def inpaint(
    image: Any,
    missing: Any,
    *,
    sigma: Sigma = 0,
    preset: Preset = "balanced",
    prior: str | None = None,
    channel_axis: int | str | None = None,
    max_gap: int = DEFAULT_MAX_GAP,
    strength: float = 1.0,
    independent_channels: bool = False,
    tile: int | None = None,
    halo: int | str | None = None,
    workers: int | None = None,
) -> Any:
    """Fill the missing pixels of an image.

    Parameters
    ----------
    image : array
        As for `denoise`. What it holds at missing pixels has no effect on the filling.
    missing : array of bool
        True where a pixel is unknown. It has the image's shape, or leaves out the channel axis,
        or has only the rows and columns.
    sigma : float, sequence of float, NoiseModel or None
        With 0 the observed pixels come back unchanged. Otherwise they are denoised in the same
        solve; None estimates the noise.
    max_gap : int
        Holes wider than this in both directions, and an empty collar along the image's edge,
        are not invented. They keep the input's values.
    preset, prior, channel_axis, strength, independent_channels, tile, halo, workers
        As for `denoise`.

    Returns
    -------
    array
        Of the input's type, shape and dtype. A Dask array stays lazy, but a bounded sample of
        it is read at once to measure the gaps.
    """
    request = Request(
        operation="inpaint",
        sigma=sigma,
        preset=preset,
        prior=prior,
        halo=halo,
        strength=strength,
        independent_channels=independent_channels,
        max_gap=max_gap,
    )
    layout = Layout(image, channel_axis)
    layout.mark_missing(missing)
    return _restore(request, layout, tile, workers)


def deblur(
    image: Any,
    psf: Any,
    sigma: Sigma = None,
    *,
    preset: Preset = "balanced",
    prior: str | None = None,
    channel_axis: int | str | None = None,
    strength: float = 1.0,
    independent_channels: bool = False,
    tile: int | None = None,
    halo: int | str | None = None,
    workers: int | None = None,
) -> Any:
    """Undo a known blur.

    Parameters
    ----------
    image : array
        As for `denoise`. What lies beyond its edges is treated as unknown.
    psf : 2-D array, path or str
        The blur, as `scipy.ndimage.convolve` would apply it: an array, an image file, or one of
        ``"gaussian:SIGMA"``, ``"disk:RADIUS"`` and ``"motion:LENGTH,DEGREES"``. It is normalised.
    sigma : float, sequence of float or NoiseModel, optional
        The noise on top of the blur; estimated by default. Raise it if the result rings.
    preset, prior, channel_axis, strength, independent_channels, tile, halo, workers
        As for `denoise`.

    Returns
    -------
    array
        Of the input's type, shape and dtype. A Dask array stays lazy, but a bounded sample of
        it is read at once to measure the contrast.
    """
    if isinstance(psf, os.PathLike) or (isinstance(psf, str) and not is_psf_name(psf)):
        from crfdask.jobs.inputs import read_psf  # Slow to import, and seldom needed.

        psf = read_psf(os.fspath(psf))
    request = Request(
        operation="deblur",
        sigma=sigma,
        preset=preset,
        prior=prior,
        halo=halo,
        strength=strength,
        independent_channels=independent_channels,
        psf=psf,
    )
    return _restore(request, Layout(image, channel_axis), tile, workers)


def estimate_noise(image: Any, *, channel_axis: int | str | None = None) -> NoiseModel:
    """Estimate an image's noise from a bounded sample spread over it.

    Parameters
    ----------
    image, channel_axis
        As for `denoise`.

    Returns
    -------
    NoiseModel
        Its ``sigma`` is the typical standard deviation. Pass the model itself as ``sigma``.
    """
    layout = Layout(image, channel_axis)
    read = array_reader(layout.pixels, layout.flags)
    return estimate_noise_model(draw_sample(layout.pixels.shape, layout.kind, read), layout.kind)


def _restore(request: Request, layout: Layout, tile: int | None, workers: int | None) -> Any:
    tile = None if tile is None else whole_number("tile", tile, 1)
    workers = None if workers is None else whole_number("workers", workers, 1)
    arguments = (request, layout.kind, layout.pixels, layout.flags, tile)
    if isinstance(layout.pixels, np.ndarray):
        return layout.like_input(restore_now(*arguments, workers))
    return layout.like_input(restore_lazily(*arguments))
