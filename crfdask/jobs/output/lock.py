"""One run at a time for each output, with no lock that outlives its run.

The operating system's file lock settles races on a local disk. A lease, renewed every few
seconds, covers object stores and the shared disks that have no such locks, or none that reach
other machines. The parts of a job array write side by side, each with a lease of its own.
"""

import contextlib
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock
import psutil

from crfdask.errors import InputError, RunError
from crfdask.file_locks import has_file_locks
from crfdask.formats.location import redact
from crfdask.formats.store.layout import PRIVATE
from crfdask.jobs.output.folder import SCRATCH, Folder
from crfdask.jobs.retries import retried, retried_briefly
from crfdask.stored import Json

_LEASE = "lease.json"
SHARES = "shares"
_COUNT = "count.json"
RENEWAL_SECONDS = 2.0
EXPIRY_SECONDS = 20.0
# A lease this old is dead whatever the two machines' clocks say.
_CLOCK_SKEW_SECONDS = 600
_SETTLING_SECONDS = 0.5


class Busy(InputError):
    """Another run has the output."""


class TakenOver(RunError):
    """Another run took this one for dead."""


def holder(store_url: str) -> Json | None:
    """Return the lease of the run that is writing a store, if one seems to be."""
    lease = (Folder(store_url) / PRIVATE).read_json(_LEASE)
    return lease if lease and _seems_alive(lease) else None


def note_parts(store_url: str, count: int) -> None:
    """Record how many parts share the work."""
    if count != parts_of(store_url):
        _shares(store_url).write_json(_COUNT, {"parts": count})


def parts_of(store_url: str) -> int | None:
    """Return how many parts the latest one said that there are."""
    return (_shares(store_url).read_json(_COUNT) or {}).get("parts")


def running_parts(store_url: str) -> list[int]:
    """Return the numbers of the parts that seem to be writing."""
    leases = dict(_part_leases(store_url)).values()
    return sorted({lease["part"] for lease in leases if _seems_alive(lease)})


def part_at_work(store_url: str) -> Json | None:
    """Return the lease of a part that is sure to be alive, or else clear those of dead ones."""
    folder, doubtful = _shares(store_url), {}
    for name, lease in _part_leases(store_url):
        if lease.get("machine") != _machine() and not _is_long_dead(lease):
            doubtful[name] = lease
        elif lease.get("machine") == _machine() and _is_alive(lease):
            return lease
        else:
            retried(folder.remove, name)
    if renewed := _renewed(folder, doubtful):
        return renewed
    for name in doubtful:
        retried(folder.remove, name)
    return None


def _shares(store_url: str) -> Folder:
    return Folder(store_url) / PRIVATE / SHARES


def _part_leases(store_url: str) -> Iterator[tuple[str, Json]]:
    folder = _shares(store_url)
    for name in retried(folder.names):
        if (lease := retried(folder.read_json, name)) and "part" in lease:
            yield name, lease


def _renewed(folder: Folder, leases: dict[str, Json]) -> Json | None:
    """Watch the leases of other machines until one is renewed, or all are gone or have expired."""
    deadline, leases = time.monotonic() + EXPIRY_SECONDS, dict(leases)
    while leases and time.monotonic() < deadline:
        time.sleep(RENEWAL_SECONDS / 2)
        for name, lease in list(leases.items()):
            if (later := retried(folder.read_json, name)) is None:
                del leases[name]
            elif later != lease:
                return later
    return None


def _seems_alive(lease: Json) -> bool:
    if lease.get("machine") == _machine():
        return _is_alive(lease)
    return bool(time.time() - lease.get("renewed", 0) < EXPIRY_SECONDS)


def _is_long_dead(lease: Json) -> bool:
    return bool(time.time() - lease.get("renewed", 0) > _CLOCK_SKEW_SECONDS)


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
    """The right to write a store: alone, or as a `part` beside other parts.

    Attributes
    ----------
    progress : dict
        Published with each renewal, for ``crfdask status``.
    """

    def __init__(self, store_url: str, say: Callable[[str], None], part: int | None = None) -> None:
        self.progress: Json = {}
        self._url, self._say = store_url, say
        self._folder = Folder(store_url) / PRIVATE
        self._token, self._part = uuid.uuid4().hex, part
        self._name = _LEASE if part is None else f"{SHARES}/{self._token}.json"
        self._file_lock: filelock.BaseFileLock | None = None
        self._released, self._lost = threading.Event(), False
        self._is_alone = False
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def acquire(self) -> None:
        """Take the lock, or raise an error that names the run that has it."""
        if self._part is not None:
            retried(self._write)
            self._renewer.start()
            return
        retried_briefly(self._lock_file)  # A run that ends may be removing the folder.
        try:
            self._outwait_other_run()
            self._refuse_beside_parts()
            retried_briefly(self._write)
            if self._file_lock is None:
                # Of two runs that both found no lease, the later writer wins.
                time.sleep(_SETTLING_SECONDS)
                self.confirm()
            self._renewer.start()
            self._refuse_beside_parts()  # One may have begun before it could see our lease.
        except BaseException:
            self.release()
            raise
        self._is_alone = True

    def confirm(self) -> None:
        """Raise an error if a run that raced this one for the lease has won after all."""
        if not self._is_mine(lease := retried(self._folder.read_json, self._name)):
            raise self._refusal(lease)

    def check(self) -> None:
        """Raise an error if another run has taken over, as it may after a long suspension."""
        if self._lost:
            raise TakenOver(f"Another run has taken over {redact(self._url)}, so this one stops.")

    def release(self, last_act: Callable[[], None] | None = None) -> None:
        """Give the lock up. ``last_act`` runs once nothing renews it, and may remove its folder."""
        self._released.set()
        if self._renewer.is_alive():
            self._renewer.join(EXPIRY_SECONDS)
        with contextlib.suppress(OSError):  # A lease that stays behind expires.
            if self._is_mine(self._folder.read_json(self._name)):
                if last_act is not None:
                    last_act()
                if self._is_alone:
                    with contextlib.suppress(OSError):  # A part may be writing its lease.
                        self._folder.remove(SCRATCH)
                self._folder.remove(self._name)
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
        if lease is None or _is_long_dead(lease):
            return
        if lease.get("machine") == _machine():
            if self._file_lock is None and _is_alive(lease):
                raise self._refusal(lease)
            return
        self._say(f"Checking that the run on {lease.get('host')} has stopped.")
        if later := _renewed(self._folder, {_LEASE: lease}):
            raise self._refusal(later)

    def _refuse_beside_parts(self) -> None:
        if lease := part_at_work(self._url):
            raise self._refusal(lease)

    def _refusal(self, lease: Json | None) -> Busy:
        who = f" (process {lease.get('pid')} on {lease.get('host')})" if lease else ""
        return Busy(f"Another run{who} is writing {redact(self._url)}. Wait for it, or stop it.")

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
            **({} if self._part is None else {"part": self._part}),
        }
        self._folder.write_json(self._name, lease)

    def _renew(self) -> None:
        while not self._lost and not self._released.wait(RENEWAL_SECONDS):
            with contextlib.suppress(Exception):  # The run itself reports a failing store.
                lease = self._folder.read_json(self._name)
                self._lost = lease is not None and not self._is_mine(lease)
                if lease is not None and not self._lost:
                    self._write()
