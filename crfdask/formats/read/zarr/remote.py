"""Lets zarr read a URL through `location`, which repeats requests and knows signed URLs."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype

from crfdask.formats import location
from crfdask.formats.read.zarr.metadata import NODE_DOCUMENTS


class RemoteStore(Store):
    """The objects under a URL, to be read only."""

    supports_writes = supports_partial_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, url: str) -> None:
        super().__init__(read_only=True)
        self.url = url

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteStore) and other.url == self.url

    def __hash__(self) -> int:
        return hash(self.url)

    def __repr__(self) -> str:
        return location.redact(self.url)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        part = slice(None)
        if isinstance(byte_range, RangeByteRequest):
            part = slice(byte_range.start, byte_range.end)
        elif isinstance(byte_range, SuffixByteRequest):
            part = slice(-byte_range.suffix, None)
        elif byte_range is not None:
            part = slice(byte_range.offset, None)
        data = await asyncio.to_thread(self._read, key, part)
        return None if data is None else prototype.buffer.from_bytes(data)

    def _read(self, key: str, part: slice) -> bytes | None:
        place = location.join(self.url, key)
        try:
            return location.read_remote(place, part.start, part.stop)
        except PermissionError:
            # An absent chunk reads as the fill value. One behind an expired signature must not.
            if location.may_be_absent(place) and self._is_still_readable():
                return None
            raise

    def _is_still_readable(self) -> bool:
        for name in NODE_DOCUMENTS:
            with contextlib.suppress(PermissionError):
                if location.stat(location.join(self.url, name)):
                    return True
        return False

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await self.get(key, default_buffer_prototype()) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = location.join(self.url, prefix.strip("/"))
        names = None
        with contextlib.suppress(PermissionError):
            names = await asyncio.to_thread(location.list_folder, folder)
        for name in names or ():
            yield name

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError("an input is neither written nor listed whole")

    set = set_partial_values = delete = list = list_prefix = _refuse
