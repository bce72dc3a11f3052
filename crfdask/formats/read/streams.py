"""Decompression piece by piece, for strips too large to decode whole."""

import lzma
import zlib
from collections.abc import Iterable, Iterator

import numpy as np

from crfdask.formats.read.sequential import STRIP_BYTES

# No deflate stream expands more than this.
DEFLATE_RATIO = 1032

_LZW_CLEAR, _LZW_END = 256, 257
# After each clear code, TIFF's codes grow from 9 to 12 bits at fixed counts. Some writers let
# the table run a little past its end.
_LZW_WIDTHS = np.repeat([9, 10, 11, 12], [254, 512, 1024, 3330])
_LZW_ENDS = np.cumsum(_LZW_WIDTHS)
_LZW_RUN_BYTES = int(_LZW_ENDS[-1]) // 8 + 4
# A run expands to 7 MB at most, which bounds what one batch yields.
_LZW_BATCH = 4


def inflate(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Decompress a zlib stream."""
    stream = zlib.decompressobj()
    for piece in pieces:
        while piece and not stream.eof:
            yield stream.decompress(piece, STRIP_BYTES)
            piece = stream.unconsumed_tail
    yield stream.flush()


def unlzma(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Decompress an LZMA stream."""
    stream = lzma.LZMADecompressor()
    for piece in pieces:
        yield stream.decompress(piece, STRIP_BYTES)
        while not (stream.needs_input or stream.eof):
            yield stream.decompress(b"", STRIP_BYTES)
        if stream.eof:
            return


def unpackbits(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Decompress PackBits, by cutting it between packets."""
    import imagecodecs

    held = b""
    for piece in pieces:
        held += piece
        start = position = 0
        while position < len(held):
            code = held[position]
            following = position + (code + 2 if code < 128 else 1 if code == 128 else 2)
            if following > len(held):
                break
            position = following
            if position - start > STRIP_BYTES // 64:
                yield bytes(imagecodecs.packbits_decode(held[start:position]))
                start = position
        yield bytes(imagecodecs.packbits_decode(held[start:position]))
        held = held[position:]


def unlzw(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Decompress TIFF's LZW, by cutting it at the clear codes, where its table starts afresh."""
    import imagecodecs

    pieces = iter(pieces)
    held, bit, available, ended = np.zeros(0, np.uint8), 0, 0, False
    while not ended:
        while available - bit // 8 < _LZW_BATCH * _LZW_RUN_BYTES and (piece := next(pieces, b"")):
            kept = held[bit // 8 : available]
            padding = np.zeros(_LZW_RUN_BYTES, np.uint8)
            held = np.concatenate([kept, np.frombuffer(piece, np.uint8), padding])
            bit, available = bit % 8, len(kept) + len(piece)
        start = bit
        for _ in range(_LZW_BATCH):
            bit, ended = _lzw_run_end(held, bit, 8 * available)
            if ended:
                break
        bits = np.unpackbits(held[start // 8 : -(-bit // 8)])[start % 8 :][: bit - start]
        # A clear code goes in front, and the one at the end becomes an end code.
        if bit < 8 * available:
            bits[-1] = 1
        batch = np.packbits(np.concatenate([np.eye(1, 9, dtype=np.uint8)[0], bits]))
        yield bytes(imagecodecs.lzw_decode(batch.tobytes()))


def _lzw_run_end(data: np.ndarray, bit: int, limit: int) -> tuple[int, bool]:
    """Return the bit after the next clear or end code, and whether the stream stops there."""
    starts = bit + _LZW_ENDS - _LZW_WIDTHS
    at = starts >> 3
    words = data[at].astype(np.int32) << 16 | data[at + 1].astype(np.int32) << 8 | data[at + 2]
    codes = words >> (24 - _LZW_WIDTHS - (starts & 7)) & (1 << _LZW_WIDTHS) - 1
    stops = np.flatnonzero((codes == _LZW_CLEAR) | (codes == _LZW_END))
    if stops.size and bit + _LZW_ENDS[stops[0]] <= limit:
        return bit + int(_LZW_ENDS[stops[0]]), bool(codes[stops[0]] == _LZW_END)
    if bit + _LZW_ENDS[-1] < limit:
        raise ValueError("its LZW data never clears its table")
    return limit, True


# By TIFF compression number: the decoder, and the most that its data can expand.
TIFF_STREAMS = {
    5: (unlzw, 4096),
    8: (inflate, DEFLATE_RATIO),
    32946: (inflate, DEFLATE_RATIO),
    32773: (unpackbits, 64),
    34925: (unlzma, 8192),
}
