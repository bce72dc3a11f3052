"""Completion marks. A worker writes one after each block, with the checksums of its chunks.

A block is a tile of the full image (level 0) or a piece of a pyramid level. Only a mark whose
checksums hold proves that it is written, so a power cut or a torn file costs just that block.
"""

import contextlib
import math
import time
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from crfdask.errors import RunError
from crfdask.formats.location import fenced, redact
from crfdask.formats.store.layout import PRIVATE
from crfdask.jobs.output.folder import Folder
from crfdask.jobs.retries import retried
from crfdask.jobs.spec.share import WHOLE, Share
from crfdask.stored import FORMAT_VERSION

# Marks lie in folders of this many, so that no listing and no audit grows with the image.
_PAGE = 256
# Reading the claim before every chunk would double the requests to an object store.
_TRUST_SECONDS = 1.0


@dataclass
class Audit:
    """What a page of marks proves."""

    sound: list[int] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    damaged: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Ledger:
    """The marks of one job in one store."""

    store_url: str
    job: str

    def _marks(self, level: int) -> Folder:
        return Folder(self.store_url) / f"{PRIVATE}/marks/{level}"

    def claim(self) -> None:
        """Declare that the store belongs to this job."""
        values = {"format_version": FORMAT_VERSION, "job": self.job}
        Folder(self.store_url).write_json(f"{PRIVATE}/job.json", values)

    def is_claimed(self) -> bool:
        """Tell whether it still does. A dead run's workers may outlive it."""
        claim = Folder(self.store_url).read_json(f"{PRIVATE}/job.json")
        return claim is not None and claim.get("job") == self.job

    @contextlib.contextmanager
    def while_claimed(self) -> Iterator[None]:
        """Let this thread write only while the store is the job's.

        A worker that was cut off may come back when another job has the store, or none.
        """
        asked = -math.inf

        def check() -> None:
            nonlocal asked
            for _ in range(2):  # An answer that was long on its way is old too.
                if time.monotonic() - asked > _TRUST_SECONDS:
                    asked = self._confirm_claim()

        retried(check)
        with fenced(check):
            yield

    def _confirm_claim(self) -> float:
        asked = time.monotonic()
        if not self.is_claimed():
            raise RunError(
                f"{redact(self.store_url)} was removed or replaced during the run, "
                "or a worker cannot see it."
            )
        return asked

    def mark(self, level: int, index: int, chunks: dict[str, int], counts: dict[str, int]) -> None:
        """Record that a block is written."""
        mark = {"job": self.job, "chunks": chunks, "counts": counts}
        self._marks(level).write_json(f"{index // _PAGE}/{index}", mark)

    def pages(self, level: int) -> list[int]:
        """List the pages that hold marks."""
        return _numbers(self._marks(level))

    def count(self, level: int) -> int:
        """Count the marks, without checking them."""
        return sum(len(_numbers(self._marks(level) / str(page))) for page in self.pages(level))

    def unmarked(self, tiles: int) -> Iterator[int]:
        """Yield the tiles that have no mark."""
        for page, first in enumerate(range(0, tiles, _PAGE)):
            marked = set(_numbers(self._marks(0) / str(page)))
            yield from (n for n in range(first, min(first + _PAGE, tiles)) if n not in marked)

    def audit(self, level: int, page: int, share: Share = WHOLE) -> Audit:
        """Check each mark of a page against the chunks that it names."""
        store, marks, audit = Folder(self.store_url), self._marks(level) / str(page), Audit()
        for index in filter(share.has, _numbers(marks)):
            mark = retried(marks.read_json, str(index))
            if mark is None or mark.get("job") != self.job or not {"chunks", "counts"} <= {*mark}:
                continue
            faults = len(audit.damaged) + len(audit.missing)
            for key, checksum in mark["chunks"].items():
                content = retried(store.read, key)
                if content is None:
                    audit.missing.append(key)
                elif zlib.crc32(content) != checksum:
                    audit.damaged.append(key)
            if faults == len(audit.damaged) + len(audit.missing):
                audit.sound.append(index)
                audit.counts.update(mark["counts"])
        return audit


def _numbers(folder: Folder) -> list[int]:
    return sorted(int(name) for name in retried(folder.names) if name.isdecimal())
