"""Write every block of one level that is not yet safely written."""

import functools
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from crfdask.errors import RunError
from crfdask.jobs.cluster.dispatch import KilledWorkers, in_runs, run_each
from crfdask.jobs.cluster.manager import Cluster
from crfdask.jobs.output.lock import Lock
from crfdask.jobs.progress import Progress
from crfdask.jobs.spec.share import WHOLE, Share
from crfdask.jobs.tasks import Outcome, Writer, first_fault

# Damage to the input is local. Other faults, this many times running, are not.
_MOST_FAULTS_IN_A_ROW = 8
_MOST_FAILURES_KEPT = 1000


@dataclass
class Tally:
    """What became of a level's blocks, in this run and in earlier ones."""

    counts: Counter[str] = field(default_factory=Counter)
    failures: list[dict[str, str]] = field(default_factory=list)

    def add(self, outcome: Outcome, writer: Writer) -> None:
        """Count one block."""
        if outcome.error is None:
            self.counts.update(outcome.counts)
            self.counts["tiles_computed" if outcome.counts.get("solved") else "tiles_empty"] += 1
            return
        self.counts["tiles_failed"] += 1
        if len(self.failures) < _MOST_FAILURES_KEPT:
            self.failures.append({"region": writer.describe(outcome.index), "error": outcome.error})


def write_level(
    writer: Writer, cluster: Cluster, lock: Lock, progress: Progress, share: Share = WHOLE
) -> Tally:
    """Check the marks of earlier runs on the workers, then write the remaining blocks."""
    tally, total = Tally(), len(range(len(writer))[share.places])
    waiting = _unwritten(writer, share, cluster, progress, tally)
    resumed = tally.counts["tiles_resumed"]
    if resumed and not writer.level:
        progress.say(f"Resuming: {resumed:,} of {total:,} tiles are already written.")
    if resumed == total:
        return tally
    label = f"pyramid level {writer.level}" if writer.level else "tiles"
    done, faults, started = resumed, 0, time.monotonic()
    with progress.bar(label, done, total) as advance:
        for outcome in _outcomes(writer, cluster, _true_places(waiting), total - resumed):
            lock.check()
            tally.add(outcome, writer)
            faults = faults + 1 if outcome.is_fault else 0
            if faults == _MOST_FAULTS_IN_A_ROW:
                raise RunError(
                    f"{faults} tiles in a row failed, the last at "
                    f"{writer.describe(outcome.index)}: {str(outcome.error).rstrip('.')}."
                )
            done += 1
            pace = (time.monotonic() - started) / (done - resumed)
            lock.progress = {"stage": label, "seconds_left": round(pace * (total - done))}
            advance(1)
    return tally


def _unwritten(
    writer: Writer, share: Share, cluster: Cluster, progress: Progress, tally: Tally
) -> np.ndarray:
    waiting = np.zeros(len(writer), bool)
    waiting[share.places] = True
    pages = writer.ledger.pages(writer.level)
    if not pages:
        return waiting
    audit_page = functools.partial(writer.ledger.audit, writer.level, share=share)
    faulty = 0
    with progress.bar("checking earlier work", 0, len(pages)) as advance:
        for _, audit in run_each(cluster, audit_page, pages):
            if not isinstance(audit, KilledWorkers):
                waiting[audit.sound] = False
                tally.counts.update(audit.counts, tiles_resumed=len(audit.sound))
                faulty += len(audit.damaged) + len(audit.missing)
            advance(1)
    if faulty:
        progress.say(f"Repairing {faulty:,} damaged or missing chunk(s).")
    return waiting


def _true_places(flags: np.ndarray, step: int = 4096) -> Iterator[int]:
    for start in range(0, len(flags), step):
        yield from (start + np.flatnonzero(flags[start : start + step])).tolist()


def _outcomes(
    writer: Writer, cluster: Cluster, indices: Iterator[int], count: int
) -> Iterator[Outcome]:
    for run, result in run_each(cluster, writer, in_runs(indices, count, cluster), first_fault):
        if isinstance(result, KilledWorkers):
            result = [Outcome(index, error=str(result)) for index in run]
        yield from result
