"""Restore arrays: NumPy, Dask or xarray."""

import os
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from crfdask.arrays import UserArray
from crfdask.options import whole_number
from crfdask.solver.crf.stage import Stage
from crfdask.solver.diagnosis import Diagnosis
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.noise import NoiseModel, estimate_noise_model
from crfdask.solver.operations import Deblur, Denoise, Inpaint, Restore
from crfdask.solver.operations.deblur.blind.choice import estimate_blur
from crfdask.solver.operations.deblur.blind.found import Psf
from crfdask.solver.operations.deblur.psf import is_psf_file
from crfdask.solver.operations.inpaint import DEFAULT_MAX_GAP
from crfdask.solver.steps.request import Request
from crfdask.tiling.arrays import array_reader, restore_lazily, restore_now
from crfdask.tiling.sampling import draw_sample, survey

Image = TypeVar("Image")
"""A NumPy, Dask or xarray array."""
Sigma = float | Sequence[float] | NoiseModel | None
Preset = str | Sequence[Stage]


def restore(
    image: Image,
    *,
    fix: str | Sequence[str] | None = None,
    insist: str | Sequence[str] | None = None,
    channel_axis: int | str | None = None,
    stack_axis: int | str | None = None,
    preset: Preset = "balanced",
    strength: float = 1.0,
    sigma: Sigma = None,
    stripes: str | float = "auto",
    dust: str = "auto",
    sensitivity: float = 1.0,
    infrared: np.typing.ArrayLike | None = None,
    prior: str | None = None,
    independent_channels: bool = False,
    joint_channels: bool = False,
    looks: float | None = None,
    speckle: str | None = None,
    smooth_blanks: str = "glass",
    tile: int | None = None,
    halo: int | str | None = None,
    workers: int | None = None,
) -> Image:
    """Find stripes, spots and noise, and mend what is found. `diagnose` tells what that is.

    Parameters
    ----------
    image : array
        As for `denoise`.
    fix : sequence of {"screen", "stripes", "spots", "dust", "blur", "noise"}, optional
        What to look for. The default is stripes, spots and noise, and dust too if there is
        ``infrared``. Without "noise" the grain stays, unless a blur is undone.
    insist : sequence of str, optional
        Kinds to mend as they were measured. Otherwise what may be the picture is left alone or
        mended gently, which the logger ``crfdask`` says as a warning.
    stripes : {"auto", "vertical", "horizontal"} or float
        The direction of stripes and streaks that are to go even if none are found. A number is
        in degrees clockwise from the columns.
    dust : {"auto", "bright", "dark", "both"}
        How dust shows in the picture: bright from negatives, dark on slides and prints.
    sensitivity : float
        Above 1 finds fainter dust, and takes more of the picture for dust.
    infrared : array, optional
        A film scanner's infrared channel, with the image's shape less its channel axis.
    channel_axis, preset, strength, sigma, prior, independent_channels, joint_channels
        As for `denoise`.
    stack_axis, looks, speckle, smooth_blanks, tile, halo, workers
        As for `denoise`.

    Returns
    -------
    array
        Of the input's type, shape and dtype. A Dask array stays lazy, but a sample and some
        strips of it are read at once.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> striped = random.normal(100, 3, (128, 128)) + random.normal(0, 8, 128)
    >>> print(crfdask.restore(striped).std() < 2)
    True
    """
    return _restore(Restore, **locals())


def diagnose(
    image: object,
    *,
    channel_axis: int | str | None = None,
    fix: str | Sequence[str] | None = None,
    infrared: np.typing.ArrayLike | None = None,
) -> Diagnosis:
    """Tell what `restore` would find, and change nothing.

    Parameters
    ----------
    image, channel_axis, fix, infrared
        As for `restore`.

    Returns
    -------
    Diagnosis

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> crfdask.diagnose(random.normal(100, 3, (128, 128)) + random.normal(0, 8, 128)).found
    ('stripes', 'noise')
    """
    array = UserArray(image, channel_axis, infrared)
    read = array_reader(array.layers)
    return Diagnosis(survey([Restore(fix=fix)], array.kind, array.pixels.shape, read))


def denoise(
    image: Image,
    sigma: Sigma = None,
    *,
    preset: Preset = "balanced",
    prior: str | None = None,
    channel_axis: int | str | None = None,
    stack_axis: int | str | None = None,
    strength: float = 1.0,
    independent_channels: bool = False,
    joint_channels: bool = False,
    looks: float | None = None,
    speckle: str | None = None,
    smooth_blanks: str = "glass",
    tile: int | None = None,
    halo: int | str | None = None,
    workers: int | None = None,
) -> Image:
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
    stack_axis : int or str, optional
        An axis of depth or time, whose neighbouring planes are used too.
    strength : float
        Multiplies the noise level. Below 1 keeps more grain; above 1 smooths more.
    independent_channels : bool
        Restore each channel on its own, so that none can borrow structure from another. This is
        done anyway where the channels look like separate stains.
    joint_channels : bool
        Restore the channels together, even if they look like separate stains.
    looks : float, optional
        The noise is a radar's speckle, of this many looks. By default that is found out.
    speckle : {"intensity", "amplitude", "decibels"}, optional
        The noise is a radar's speckle, and the image has this form.
    smooth_blanks : {"glass", "all", "none"}
        Which areas that hold nothing but noise are only smoothed, which is far quicker than
        solving them. Glass is what is bright or flat in an 8-bit picture. Hairlines and textures
        that are fainter than the noise are lost there.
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

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(100, 10, (128, 128))
    >>> print(crfdask.denoise(noisy).std() < 2)
    True
    """
    return _restore(Denoise, **locals())


def inpaint(
    image: Image,
    missing: np.typing.ArrayLike,
    *,
    sigma: Sigma = 0,
    preset: Preset = "balanced",
    prior: str | None = None,
    channel_axis: int | str | None = None,
    stack_axis: int | str | None = None,
    max_gap: int = DEFAULT_MAX_GAP,
    strength: float = 1.0,
    independent_channels: bool = False,
    joint_channels: bool = False,
    tile: int | None = None,
    halo: int | str | None = None,
    workers: int | None = None,
) -> Image:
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
        are not invented. They keep the input's values, with a warning once they are computed.
    preset, prior, channel_axis, strength, independent_channels, joint_channels
        As for `denoise`.
    stack_axis, tile, halo, workers
        As for `denoise`.

    Returns
    -------
    array
        Of the input's type, shape and dtype. A Dask array stays lazy, but a bounded sample of
        it is read at once to measure the gaps.

    Examples
    --------
    >>> scan = np.full((64, 64), 80, np.uint8)
    >>> scan[30] = 0
    >>> print(crfdask.inpaint(scan, scan == 0, preset="fast")[30, :3])
    [80 80 80]
    """
    return _restore(Inpaint, **locals())


def deblur(
    image: Image,
    psf: np.typing.ArrayLike | os.PathLike[str] = "auto",
    sigma: Sigma = None,
    *,
    preset: Preset = "balanced",
    prior: str | None = None,
    channel_axis: int | str | None = None,
    stack_axis: int | str | None = None,
    strength: float = 1.0,
    independent_channels: bool = False,
    joint_channels: bool = False,
    smooth_blanks: str = "glass",
    tile: int | None = None,
    halo: int | str | None = None,
    workers: int | None = None,
) -> Image:
    """Undo a blur, which is estimated unless it is given.

    Parameters
    ----------
    image : array
        As for `denoise`. What lies beyond its edges is treated as unknown.
    psf : array, path or str
        The blur, as `scipy.ndimage.convolve` would apply it: an array, an image file, or one of
        ``"gaussian:SIGMA"``, ``"disk:RADIUS"`` and ``"motion:LENGTH,DEGREES"``. It is normalised.
        A 3-D array or ``"gaussian:Z,Y,X"`` blurs along a stack too. For a microscope there are
        ``"widefield:na=1.4,..."``, ``"confocal:..."`` and ``"beads:FILE"``, and a list holds
        one PSF for each channel. ``"auto"`` estimates it as `estimate_psf` does. A sharp image
        then comes back as it is, and so does one whose blur is in doubt, which the logger
        ``crfdask`` says as a warning.
    sigma : float, sequence of float or NoiseModel, optional
        The noise on top of the blur; estimated by default. Raise it if the result rings.
    preset, prior, channel_axis, strength, independent_channels, joint_channels
        As for `denoise`.
    stack_axis, smooth_blanks, tile, halo, workers
        As for `denoise`.

    Returns
    -------
    array
        Of the input's type, shape and dtype. A Dask array stays lazy, but a bounded sample of
        it is read at once to measure the contrast.

    Examples
    --------
    >>> blurred = np.tile(np.interp(range(64), [30, 33], [0, 90]), (64, 1))
    >>> print(np.diff(crfdask.deblur(blurred, "motion:3,0", 0.1, preset="fast")[32]).max() > 80)
    True
    """
    psf = _read_if_file(psf)
    return _restore(Deblur, **locals())


def estimate_noise(image: object, *, channel_axis: int | str | None = None) -> NoiseModel:
    """Estimate an image's noise from a bounded sample spread over it.

    Parameters
    ----------
    image, channel_axis
        As for `denoise`.

    Returns
    -------
    NoiseModel
        Its ``sigma`` is the typical standard deviation. Pass the model itself as ``sigma``.

    Examples
    --------
    >>> round(crfdask.estimate_noise(np.random.default_rng(0).normal(0, 5, (256, 256))).sigma)
    5
    """
    array = UserArray(image, channel_axis)
    read = array_reader(array.layers)
    return estimate_noise_model(draw_sample(array.pixels.shape, array.kind, read), array.kind)


def estimate_psf(image: object, *, channel_axis: int | str | None = None) -> Psf:
    """Estimate an image's blur: softness, defocus, a straight trail or free-form shake.

    The simplest of these that explains a bounded sample is taken, for all channels and planes.

    Parameters
    ----------
    image, channel_axis
        As for `denoise`.

    Returns
    -------
    Psf
        Pass it to `deblur` as ``psf``, for this image or for others with the same blur.

    Examples
    --------
    >>> from scipy import ndimage
    >>> blocks = np.kron(np.random.default_rng(0).random((12, 12)), np.ones((11, 11)))
    >>> crfdask.estimate_psf(ndimage.gaussian_filter(blocks, 2)).found
    True
    """
    array = UserArray(image, channel_axis)
    whole = WholeImage(array.pixels.shape, array_reader(array.layers))
    return Psf(*estimate_blur(array.kind, draw_sample(whole.shape, array.kind, whole.read), whole))


def _read_if_file(psf: Any) -> Any:
    if not is_psf_file(psf):
        return psf
    from crfdask.jobs.spec.files import read_psf

    return read_psf(psf)


def _restore(
    operation: type[Request],
    *,
    image: object,
    channel_axis: int | str | None,
    stack_axis: int | str | None,
    tile: int | None,
    workers: int | None,
    infrared: object = None,
    missing: object = None,
    **options: Any,
) -> Any:
    """Take all of a public function's arguments. Those not named here are the request's options."""
    request = operation(**options, along=None if stack_axis is None else "z")
    array = UserArray(image, channel_axis, infrared, stack_axis)
    if operation is Inpaint:
        array.mark_missing(missing)
    tile = None if tile is None else whole_number("tile", tile, 1)
    workers = None if workers is None else whole_number("workers", workers, 1)
    arguments = (request, array.kind, array.layers, tile)
    if isinstance(array.pixels, np.ndarray):
        return array.like_input(restore_now(*arguments, workers))
    return array.like_input(restore_lazily(*arguments))
