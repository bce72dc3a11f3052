"""From a file's stored samples to the picture that a viewer shows."""

from dataclasses import dataclass

import numpy as np

from crfdask.formats.jpeg_header import JpegHeader

# By TIFF and EXIF orientation: flip the stored rows, flip the stored columns, then transpose.
_TURNS = {
    2: (False, True, False),
    3: (True, True, False),
    4: (True, False, False),
    5: (False, False, True),
    6: (True, False, True),
    7: (True, True, True),
    8: (False, True, True),
}
_YCBCR_TO_RGB = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]])


@dataclass(frozen=True, eq=False)
class Appearance:
    """The steps that Zarr has no words for, and that are therefore applied on reading.

    Attributes
    ----------
    orientation
        As in TIFF and EXIF.
    palette
        (band, index): the samples that each value of the first band stands for.
    white_is_zero
        Whether the unsigned samples are a negative.
    bits
        The depth of unsigned samples that are to be stretched over their whole type.
    signed_chroma
        Whether the second and third samples are signed numbers in an unsigned type, as in CIELAB.
    transparent
        The one colour that is transparent, which gives the picture an alpha band.
    """

    orientation: int = 1
    palette: np.ndarray | None = None
    white_is_zero: bool = False
    bits: int | None = None
    signed_chroma: bool = False
    transparent: tuple[int, ...] | None = None

    @property
    def transposed(self) -> bool:
        """Whether the stored rows are the picture's columns."""
        return self.orientation in (5, 6, 7, 8)

    def bands(self, stored: int) -> int:
        """Return the number of bands that `convert` makes of `stored` ones."""
        added = 0 if self.palette is None else len(self.palette) - 1
        return stored + added + (self.transparent is not None)

    def stored_window(self, rows: slice, columns: slice, size: tuple[int, ...]) -> list[slice]:
        """Return the rows and columns of a stored plane of this `size` that a window shows."""
        spans = [columns, rows] if self.transposed else [rows, columns]
        flips = _TURNS.get(self.orientation, (False, False))
        return [
            slice(length - span.stop, length - span.start) if flip else span
            for span, length, flip in zip(spans, size, flips, strict=False)
        ]

    def turn(self, samples: np.ndarray) -> np.ndarray:
        """Return a (band, y, x) window the right way up."""
        flip_rows, flip_columns, transpose = _TURNS.get(self.orientation, (False, False, False))
        samples = samples[:, :: -1 if flip_rows else 1, :: -1 if flip_columns else 1]
        return samples.swapaxes(1, 2) if transpose else samples

    def turn_jpeg(self, header: JpegHeader, size: tuple[int, ...]) -> JpegHeader:
        """Return the blocks of a stored plane of this `size`, as they lie the right way up."""
        flip_rows, flip_columns, transpose = _TURNS.get(self.orientation, (False, False, False))
        row, column = size[0] * flip_rows, size[1] * flip_columns
        if not transpose:
            return header._replace(corner=(row, column))
        steps, cells = header.steps.swapaxes(1, 2), header.cells[:, ::-1]
        return header._replace(steps=steps, cells=cells, corner=(column, row))

    def convert(self, samples: np.ndarray) -> np.ndarray:
        """Return the colours of a (band, y, x) window, which may be changed in place."""
        if self.palette is not None:
            colors = self.palette.take(samples[0].astype(np.intp), axis=1, mode="clip")
            return np.concatenate([colors, samples[1:].astype(colors.dtype)])
        opaque = None
        if self.transparent is not None:
            opaque = (samples != np.array(self.transparent)[:, None, None]).any(0, keepdims=True)
        if self.bits is not None:
            stretch = np.iinfo(samples.dtype).max / (2**self.bits - 1)
            samples = np.rint(samples * stretch).astype(samples.dtype)
        if self.white_is_zero:
            samples[0] = ~samples[0]
        if self.signed_chroma:
            samples[1:3] ^= 1 << (8 * samples.dtype.itemsize - 1)
        if opaque is not None:
            alpha = opaque.astype(samples.dtype) * samples.dtype.type(np.iinfo(samples.dtype).max)
            samples = np.concatenate([samples, alpha])
        return samples


def simplest_palette(colors: np.ndarray) -> np.ndarray:
    """Return an (RGB or RGBA, index) palette as grey if it is grey, and without unused alpha."""
    if len(colors) == 4 and (colors[3] == 255).all():
        colors = colors[:3]
    return colors[2:] if (colors[:3] == colors[0]).all() else colors


def ycbcr_to_rgb(samples: np.ndarray) -> None:
    """Convert unsigned (..., 3) samples from JPEG's luma and chroma, in place."""
    peak = np.iinfo(samples.dtype).max
    centred = samples - np.array([0.0, peak // 2 + 1, peak // 2 + 1])
    samples[...] = np.clip(np.rint(centred @ _YCBCR_TO_RGB.T), 0, peak)
