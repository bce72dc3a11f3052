"""One run at a time for each output, with no lock that outlives its run.

The operating system's file lock settles races on a local disk. A lease, renewed every few
seconds, covers object stores and the shared disks that have no such locks, or none that reach
other machines.
"""

import contextlib
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path

import filelock
import psutil

from crfdask.errors import InputError, RunError
from crfdask.file_locks import has_file_locks
from crfdask.formats.location import redact
from crfdask.formats.store.layout import PRIVATE
from crfdask.jobs.output.folder import SCRATCH, Folder
from crfdask.stored import Json

_LEASE = "lease.json"
RENEWAL_SECONDS = 2.0
EXPIRY_SECONDS = 20.0
# A lease this old is dead whatever the two machines' clocks say.
_CLOCK_SKEW_SECONDS = 600
_SETTLING_SECONDS = 0.5


def holder(store_url: str) -> Json | None:
    """Return the lease of the run that is writing a store, if one seems to be."""
    lease = (Folder(store_url) / PRIVATE).read_json(_LEASE)
    if lease is None:
        return None
    if lease.get("machine") == _machine():
        return lease if _is_alive(lease) else None
    return lease if time.time() - lease.get("renewed", 0) < EXPIRY_SECONDS else None


def run_of(store_url: str) -> str | None:
    """Return what tells the run that has a store's lease from any other."""
    return ((Folder(store_url) / PRIVATE).read_json(_LEASE) or {}).get("token")


def _machine() -> str:
    """Name the space within which process ids mean something: containers share host names."""
    try:
        return f"{socket.gethostname()} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()


def _is_alive(lease: Json) -> bool:
    try:
        process = psutil.Process(lease["pid"])
        same = abs(process.create_time() - lease["process_started"]) < 2
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except (psutil.Error, KeyError):
        return False


class Lock:
    """The right to write a store.

    Attributes
    ----------
    progress : dict
        Published with each renewal, for ``crfdask status``.
    """

    def __init__(self, store_url: str, say: Callable[[str], None]) -> None:
        self.progress: Json = {}
        self._url, self._say = store_url, say
        self._folder = Folder(store_url) / PRIVATE
        self._token = uuid.uuid4().hex
        self._file_lock: filelock.BaseFileLock | None = None
        self._released, self._lost = threading.Event(), False
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def acquire(self) -> None:
        """Take the lock, or raise an error that names the run that has it."""
        self._lock_file()
        try:
            self._outwait_other_run()
            self._write()
            if self._file_lock is None:
                # Of two runs that both found no lease, the later writer wins.
                time.sleep(_SETTLING_SECONDS)
                if not self._is_mine(lease := self._folder.read_json(_LEASE)):
                    raise self._refusal(lease)
        except BaseException:
            self.release()
            raise
        self._renewer.start()

    def check(self) -> None:
        """Raise an error if another run has taken over, as it may after a long suspension."""
        if self._lost:
            raise RunError(f"Another run has taken over {redact(self._url)}, so this one stops.")

    def release(self, last_act: Callable[[], None] | None = None) -> None:
        """Give the lock up. ``last_act`` runs once nothing renews it, and may remove its folder."""
        self._released.set()
        if self._renewer.is_alive():
            self._renewer.join(EXPIRY_SECONDS)
        with contextlib.suppress(OSError):  # A lease that stays behind expires.
            if self._is_mine(self._folder.read_json(_LEASE)):
                if last_act is not None:
                    last_act()
                self._folder.remove(SCRATCH)
                self._folder.remove(_LEASE)
        if self._file_lock is not None:
            self._file_lock.release()
            self._file_lock = None

    def _lock_file(self) -> None:
        if not self._folder.is_local:
            return
        Path(self._folder.url).mkdir(parents=True, exist_ok=True)
        if not has_file_locks(Path(self._folder.url)):
            return
        lock = filelock.FileLock(Path(self._folder.url, "lock"), thread_local=False)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise self._refusal(self._folder.read_json(_LEASE)) from None
        self._file_lock = lock

    def _outwait_other_run(self) -> None:
        lease = self._folder.read_json(_LEASE)
        if lease is None or time.time() - lease.get("renewed", 0) > _CLOCK_SKEW_SECONDS:
            return
        if lease.get("machine") == _machine():
            if self._file_lock is None and _is_alive(lease):
                raise self._refusal(lease)
            return
        self._say(f"Checking that the run on {lease.get('host')} has stopped.")
        deadline = time.monotonic() + EXPIRY_SECONDS
        while time.monotonic() < deadline:
            time.sleep(RENEWAL_SECONDS / 2)
            if (later := self._folder.read_json(_LEASE)) is None:
                return
            if later != lease:
                raise self._refusal(later)

    def _refusal(self, lease: Json | None) -> InputError:
        who = f" (process {lease.get('pid')} on {lease.get('host')})" if lease else ""
        return InputError(
            f"Another run{who} is writing {redact(self._url)}. Wait for it, or stop it."
        )

    def _is_mine(self, lease: Json | None) -> bool:
        return lease is not None and lease.get("token") == self._token

    def _write(self) -> None:
        lease = {
            "token": self._token,
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "process_started": psutil.Process().create_time(),
            "renewed": time.time(),
            "progress": self.progress,
        }
        self._folder.write_json(_LEASE, lease)

    def _renew(self) -> None:
        while not self._lost and not self._released.wait(RENEWAL_SECONDS):
            with contextlib.suppress(Exception):  # The run itself reports a failing store.
                lease = self._folder.read_json(_LEASE)
                self._lost = lease is not None and not self._is_mine(lease)
                if lease is not None and not self._lost:
                    self._write()
