"""How a JPEG stream was rounded, as its header says."""

import os
from typing import IO, NamedTuple

import numpy as np

_TABLES, _SCAN, _JFIF, _ADOBE = 0xDB, 0xDA, 0xE0, 0xEE
_DCT_FRAMES = (0xC0, 0xC1, 0xC2, 0xC9, 0xCA)
_WITHOUT_LENGTH = (0xD8, 0xD9)
_ZIGZAG = sorted(range(64), key=lambda i: (order := i // 8 + i % 8, i if order % 2 else -i))


class JpegHeader(NamedTuple):
    """The rounding of each component.

    Attributes
    ----------
    steps
        (component, 8, 8): the multiples to which the coefficients of a block were rounded.
    cells
        (component, 2): the rows and columns of pixels that share one sample.
    is_ycbcr
        Whether the components are luma and chroma, and not the bands themselves.
    corner
        A row and a column at which blocks begin.
    """

    steps: np.ndarray
    cells: np.ndarray
    is_ycbcr: bool
    corner: tuple[int, int] = (0, 0)


def read_jpeg_header(stream: IO[bytes], is_ycbcr: bool = True) -> JpegHeader | None:
    """Read up to the first scan. `is_ycbcr` holds unless the stream names its colours.

    Return None for all but 8-bit grey and colour. Damage is for the decoder to report.
    """
    tables: dict[int, np.ndarray] = {}
    frame, is_jfif = b"", False
    while (marker := stream.read(2))[:1] == b"\xff" and (code := marker[-1]) != _SCAN:
        if code in _WITHOUT_LENGTH:
            continue
        if code == 0xFF and len(marker) == 2:  # Padding.
            stream.seek(-1, os.SEEK_CUR)
            continue
        data = stream.read(max(int.from_bytes(stream.read(2)) - 2, 0))
        if code == _TABLES:
            tables |= _tables(data)
        elif code in _DCT_FRAMES:
            frame = data
        elif code == _ADOBE and data.startswith(b"Adobe"):
            is_ycbcr = data[11:12] != b"\0"
        is_jfif |= code == _JFIF and data.startswith(b"JFIF")
    if len(frame) not in (6 + 3, 6 + 9) or frame[0] != 8:
        return None
    names, samplings, numbers = (frame[start::3] for start in (6, 7, 8))
    samples = np.array([(one % 16, one // 16) for one in samplings])
    if not set(numbers) <= set(tables) or not samples.all() or (samples[0] % samples).any():
        return None
    is_ycbcr = len(names) == 3 and (is_jfif or (is_ycbcr and names != b"RGB"))
    return JpegHeader(np.array([tables[n] for n in numbers]), samples[0] // samples, is_ycbcr)


def _tables(data: bytes) -> dict[int, np.ndarray]:
    found = {}
    while data and len(data) > 64 * (size := 2 if data[0] // 16 else 1):
        steps = np.empty(64, int)
        steps[_ZIGZAG] = np.frombuffer(data, f">u{size}", 64, 1)
        found[data[0] % 16], data = steps.reshape(8, 8).clip(1), data[1 + 64 * size :]
    return found
