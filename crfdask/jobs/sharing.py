"""The parts of a job array, which meet only in the storage.

One part opens the output and another completes it, each under the lock of a plain run. In between
any number write, each with a lease of its own, which keeps that lock from being taken.
"""

import contextlib
import random
import time
from collections.abc import Iterator

from crfdask.errors import InputError
from crfdask.jobs.attempt import Attempt
from crfdask.jobs.output import lock
from crfdask.jobs.output.destination import ExistingOutput
from crfdask.jobs.output.lock import Busy, Lock, TakenOver
from crfdask.jobs.progress import Progress
from crfdask.jobs.retries import retried, unreachable_is_bad_input
from crfdask.jobs.spec.share import WHOLE, Share
from crfdask.jobs.summary import Summary


def do_share(work: Attempt) -> Summary:
    """Do the whole job, or the share of it that it names."""
    share = work.checked.job.share or WHOLE
    return work.run() if share == WHOLE else _take_part(work, share)


def _take_part(work: Attempt, share: Share) -> Summary:
    """Write one share, and complete the output if no other part is at work or still due."""
    url = work.checked.output.store_url
    with unreachable_is_bad_input():
        own = _write(work, share)
        if own["status"] != "already finished":
            while not lock.part_at_work(url) and work.is_written():
                with contextlib.suppress(Busy, TakenOver):
                    return _credited(work.run(), own) | {"part": str(share)}
                # Whoever has the lock may be about to give way, because it has seen our lease.
                if (retried(lock.holder, url) or {}).get("progress"):
                    break
                _pause()
    return own | {"part": str(share)}


def _write(work: Attempt, share: Share) -> Summary:
    output, progress, has_waited = work.checked.output, work.progress, False
    while True:
        if other := retried(lock.holder, output.store_url):
            if not has_waited:
                progress.say(f"Waiting for process {other.get('pid')} on {other.get('host')}.")
            has_waited = True
        else:
            with contextlib.suppress(Busy, TakenOver):
                if (earlier := _look(work)) and earlier.finished:
                    return work.run()
                if not (earlier and work.is_open()):
                    work.open()
                    continue
                with _leased(output.store_url, share, progress) as lease:
                    # A run takes the lock and then looks for leases, so one of us sees the other.
                    earlier = None if retried(lock.holder, output.store_url) else _look(work)
                    if earlier and not earlier.finished and work.is_open():
                        retried(lock.note_parts, output.store_url, share.count)
                        return work.write_share(share, lease, earlier)
        _pause()


def _look(work: Attempt) -> ExistingOutput | None:
    try:
        return work.checked.earlier_work()
    except InputError:  # A store that appears or goes between two reads looks like another's.
        _pause()
        return work.checked.earlier_work()


@contextlib.contextmanager
def _leased(url: str, share: Share, progress: Progress) -> Iterator[Lock]:
    lease = Lock(url, progress.say, share.number)
    lease.acquire()
    try:
        yield lease
    finally:
        lease.release()


def _pause() -> None:
    """Wait for a time that keeps parts which started together from staying in step."""
    time.sleep(random.uniform(0.25, 1) * lock.RENEWAL_SECONDS)


def _credited(whole: Summary, own: Summary) -> Summary:
    """Count as this run's the tiles that it wrote before it completed the output."""
    if whole["status"] != "finished":
        return own
    computed, empty = own["tiles_computed"], own["tiles_empty"]
    return whole | {
        "tiles_computed": whole["tiles_computed"] + computed,
        "tiles_empty": whole["tiles_empty"] + empty,
        "tiles_resumed": whole["tiles_resumed"] - computed - empty,
        "tiles_skipped": whole["tiles_skipped"] - computed,
    }
