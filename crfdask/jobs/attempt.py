"""What the run of one image and that of several share: the lock, the warnings and the export."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator

from crfdask.errors import RunError
from crfdask.formats.export.single_file import export
from crfdask.formats.location import redact
from crfdask.jobs.checks import CheckedJob
from crfdask.jobs.cluster.dispatch import run_once
from crfdask.jobs.cluster.manager import Cluster
from crfdask.jobs.output.destination import ExistingOutput
from crfdask.jobs.output.lock import Lock, TakenOver
from crfdask.jobs.progress import Progress
from crfdask.jobs.retries import is_out_of_room, unreachable_is_bad_input
from crfdask.jobs.spec.share import Share
from crfdask.jobs.summary import Incomplete, Summary

_KEPT = "Nothing written so far is lost; run the same command again to continue."


class Attempt(ABC):
    """One attempt at an output: an image with its tiles, or a file with its images."""

    def __init__(self, checked: CheckedJob, cluster: Cluster, progress: Progress) -> None:
        self.checked, self.progress, self._cluster = checked, progress, cluster
        self._job, self._output = checked.job, checked.output
        self._lock = Lock(self._output.store_url, progress.say)
        self._warnings: list[str] = []

    @abstractmethod
    def run(self) -> Summary:
        """Do all that remains, under the lock."""

    @abstractmethod
    def is_open(self) -> bool:
        """Tell whether the unfinished store is ready for the parts of a job array to write to."""

    def open(self) -> None:
        """Make it so, under the lock, unless another part has finished it."""
        with self._locked():
            earlier = self.checked.earlier_work()
            if not (earlier and earlier.finished):
                self._begin(earlier)

    @abstractmethod
    def write_share(self, share: Share, lease: Lock, earlier: ExistingOutput) -> Summary:
        """Write the share of one part."""

    @abstractmethod
    def is_written(self) -> bool:
        """Tell whether every share is written."""

    @abstractmethod
    def _begin(self, earlier: ExistingOutput | None) -> object:
        """Make the store or take it up again, hidden from readers."""

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        """Hold the right to write the output, and leave nothing behind if nothing is written."""
        self._lock = Lock(self._output.store_url, self.progress.say)
        self._output.note_new_folders()
        with unreachable_is_bad_input():
            self._lock.acquire()
        try:
            with self._failures_explained():
                yield
        finally:
            self._lock.release(last_act=self._output.remove_if_unused)

    @contextlib.contextmanager
    def _failures_explained(self) -> Iterator[None]:
        """Tell the user of a failed run how to go on."""
        try:
            yield
        except RunError as error:
            if isinstance(error, Incomplete | TakenOver) or str(error).endswith(_KEPT):
                raise
            raise RunError(f"{error} {_KEPT}") from error
        except OSError as error:
            reason = redact(str(error)).rstrip(".")
            if is_out_of_room(error):
                reason = f"No room to write {redact(self._output.url)} ({error.strerror})"
            raise RunError(f"{reason}. {_KEPT}") from error

    def _empty_store(self) -> None:
        self._lock.confirm()
        self._output.begin_afresh()

    def _warn(self, *warnings: str) -> None:
        for warning in warnings:
            if warning not in self._warnings:
                self._warnings.append(warning)
                self.progress.warn(warning)

    def _export(self) -> None:
        """Make the single file from the finished store, which then goes."""
        self.progress.say(f"Writing {redact(self._output.url)}.")
        self.checked.earlier_work()  # Refuses a file that has appeared there meanwhile.
        write = functools.partial(
            export, self._output.store_url, overwrite=True, encoding=self._job.encoding
        )
        self._warn(*run_once(self._cluster, write, self._output.url, "write the output"))
        self._output.remove_work()
