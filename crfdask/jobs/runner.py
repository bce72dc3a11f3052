"""One job from start to finish: survey, tiles, pyramid, metadata and export."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator

from crfdask.errors import InputError
from crfdask.formats.export.single_file import with_encoding
from crfdask.formats.labels import read_labels, store_labels
from crfdask.formats.location import redact
from crfdask.formats.store.writer import Store
from crfdask.grid import TileGrid
from crfdask.jobs import tasks
from crfdask.jobs.attempt import Attempt
from crfdask.jobs.checks import CheckedJob
from crfdask.jobs.cluster.dispatch import run_once
from crfdask.jobs.cluster.manager import Cluster
from crfdask.jobs.file_count import choose_shard, count_files, file_warnings
from crfdask.jobs.hints import filling_warnings, stack_hints
from crfdask.jobs.job_input import JobInput
from crfdask.jobs.levels import Tally, write_level
from crfdask.jobs.output.destination import FAILURE_NOTE, STAGING, ExistingOutput
from crfdask.jobs.output.ledger import Ledger
from crfdask.jobs.output.lock import Lock
from crfdask.jobs.output.record import Record, job_id
from crfdask.jobs.progress import Progress
from crfdask.jobs.retries import retried
from crfdask.jobs.sizing import LEAST_USUAL_SIDE, choose_side
from crfdask.jobs.spec.job import Job
from crfdask.jobs.spec.share import WHOLE, Share
from crfdask.jobs.summary import PART_DONE, Incomplete, Summary, summarise
from crfdask.solver.recipe import Recipe

# Up to this many values, starting worker processes takes longer than the work. The second limit
# holds when the user has not asked for a number of workers.
_TINY_JOB, SMALL_JOB = 2**20, 2**22
_MOST_REGIONS_NAMED = 8


class Run(Attempt):
    """One attempt at a job, on a cluster that other jobs may share unless it runs ``alone``.

    Only if it ``warns`` does it tell what its own output cannot hold.
    """

    def __init__(
        self, job: Job, cluster: Cluster, progress: Progress, alone: bool, warns: bool = True
    ) -> None:
        self._started = time.monotonic()
        super().__init__(CheckedJob.of(job), cluster, progress)
        self._alone, self._warns = alone, warns
        self._timings: dict[str, float] = {}
        self._said: set[str] = set()

    def run(self) -> Summary:
        """Do whatever remains to be done, and return the summary."""
        earlier = self.checked.earlier_work()
        if earlier and earlier.record and earlier.finished and not self._output.has_leftovers():
            return self._already_finished(earlier.record)
        with self._locked():
            earlier = self.checked.earlier_work()  # Another run may have ended meanwhile.
            if earlier and earlier.record and earlier.finished:
                self._clean_up_after(earlier.record)
                return self._already_finished(earlier.record)
            return self._write(self._begin(earlier))

    def is_open(self) -> bool:
        """Tell whether the store has its recipe, and is hidden from readers."""
        with contextlib.suppress(InputError):  # It has gone since.
            store = retried(Store.open, self._output.store_url)
            ledger = Ledger(store.url, job_id(store.record))
            return not store.finished and retried(ledger.is_claimed)
        return False

    def write_share(self, share: Share, lease: Lock, earlier: ExistingOutput) -> Summary:
        """Write the tiles of one part."""
        self._lock = lease
        with self._failures_explained():
            writer = self._begin(earlier)
            with self._timed("share"):
                tally = write_level(writer, self._cluster, lease, self.progress, share)
            self._stop_if_failed(writer.store.record, tally, tally)
            return self._summary(writer.store.record, PART_DONE, tally)

    def is_written(self) -> bool:
        """Tell whether every tile has its mark."""
        with contextlib.suppress(InputError):  # Another part has made the file, and removed it.
            record = retried(Store.open, self._output.store_url).record
            ledger = Ledger(self._output.store_url, job_id(record))
            return next(ledger.unmarked(len(TileGrid.of(record))), None) is None
        return False

    def _begin(self, earlier: ExistingOutput | None) -> tasks.Writer:
        source = self.checked.reader.source
        for note in (source if self._warns else source.replace(series_names=("",))).notes():
            self._say(note)
        if not self._job.steps:
            self._say("It has no grey levels to restore, and is copied as it is.")
        self._warn(*self.checked.warnings * self._warns)
        self._say(*stack_hints(self._job, self.checked.reader))
        with self._timed("start"):
            self._start_cluster()
        with self._timed("survey"):
            return self._open_writer(earlier.record if earlier else None)

    def _say(self, *lines: str) -> None:
        """Say what a part has not said at an earlier step."""
        for line in lines:
            if line not in self._said:
                self.progress.say(line)
        self._said.update(lines)

    @contextlib.contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        started = time.monotonic()
        self._lock.progress = {"stage": phase}
        yield
        self._timings[phase] = round(time.monotonic() - started, 3)

    def _start_cluster(self) -> None:
        job, reader = self._job, self.checked.reader
        shape = reader.source.shape
        limit = _TINY_JOB if self._cluster.spec.workers else SMALL_JOB
        most_tiles = len(TileGrid(shape, job.tile or LEAST_USUAL_SIDE))
        is_small = math.prod(shape) <= limit and (job.tile is None or most_tiles == 1)
        if self._alone:
            self._cluster.start(in_process=is_small, most_workers=most_tiles)
        else:
            self._cluster.start()
        if not self._cluster.is_local:
            self._cluster.check_workers(
                tasks.VisibilityCheck.of(job, reader, self._output.store_url),
                "Keep the input and the output on a file system or a store that all workers share.",
            )

    def _open_writer(self, earlier: Record | None) -> tasks.Writer:
        reader = self.checked.reader
        if reader.needs_staging:
            self._say("Decoding the input once, because it has no cheap random access.")
            staging = (self._output.private / STAGING).url
            reader = run_once(self._cluster, reader.staged, staging, "decode the input")
        if earlier is None:
            recipe = run_once(self._cluster, reader.survey, self._job.steps, "sample the input")
        else:
            recipe = Recipe.from_dict(earlier["recipe"])
        fixed = earlier["tile"] if earlier else self._job.tile
        capacity, shard = self._cluster.capacity(), (earlier or {}).get("shard")
        side = choose_side(reader.source, recipe, capacity, fixed, self._cluster.size, shard)
        self._say(*recipe.describe())
        store = self._reopen_store() if earlier else self._create_store(reader, recipe, side)
        ledger = Ledger(store.url, job_id(store.record))
        retried(ledger.claim)
        self._output.confirm_created()
        grid = TileGrid.of(store.record)
        self._warn(*file_warnings(self._job, count_files(store.layout, len(grid))))
        return tasks.Writer(reader, recipe, grid, store, ledger)

    def _create_store(self, reader: JobInput, recipe: Recipe, side: int) -> Store:
        self._empty_store()
        depth = recipe.box_depth(reader.source.shape)
        tiles: Record = {"tile": side}
        tiles |= {} if recipe.axis is None else {"stack": [recipe.axis, depth]}
        if shard := choose_shard(self._job, reader.source, recipe, side, self._cluster.capacity()):
            tiles["shard"] = shard
        return Store.create(
            self._output.store_url,
            # A staged copy has no levels, which tell a slide.
            self.checked.reader.source,
            zarr_format=self._job.zarr_format,
            tile=side,
            record={**self.checked.record, **tiles, "recipe": recipe.to_dict()},
            with_filled=recipe.fills,
            compression=None if self._output.is_file else self._job.compression,
            shard=shard,
        )

    def _reopen_store(self) -> Store:
        store = retried(Store.open, self._output.store_url)
        if store.finished:
            retried(store.unfinish)
        return store

    def _write(self, writer: tasks.Writer) -> Summary:
        store, how = writer.store, (self._cluster, self._lock, self.progress)
        with self._timed("tiles"):
            tally = write_level(writer, *how)
        self._stop_if_failed(store.record, tally, tally)
        with self._timed("pyramid"):
            for level in range(1, store.levels):
                self._stop_if_failed(store.record, tally, write_level(writer.at_level(level), *how))
        self._check_input_unchanged()
        pixels = {name: tally.counts[name] for name in ("pixels_filled", "pixels_left")}
        self._warn(*filling_warnings(self._job, writer.recipe, pixels))
        self._lock.check()
        source = self.checked.reader.source
        retried(
            store_labels, store.url, retried(read_labels, source) if self._job.keep_label else {}
        )
        encoding = self.checked.record.get("encoding", {})
        retried(store.finish, with_encoding(store.record | pixels, encoding))
        if self._output.is_file:
            with self._timed("export"):
                self._export()
        self._output.tidy()
        return self._summary(store.record, "finished", tally)

    def _check_input_unchanged(self) -> None:
        now = CheckedJob.of(self._job).record
        if any(now[name] != self.checked.record[name] for name in ("input", "mask")):
            raise Incomplete(
                f"{redact(self._job.input)} or its mask changed during the run, so the tiles may "
                "not belong together. Run again with --overwrite."
            )

    def _clean_up_after(self, finished: Record) -> None:
        if not self._output.is_file:
            self._output.tidy()
            return
        work = self._output.find_store()
        # The work store may hold an unfinished replacement, by another job.
        if work is None or (work.record and job_id(work.record) == job_id(finished)):
            self._output.remove_work()

    def _stop_if_failed(self, record: Record, tiles: Tally, level: Tally) -> None:
        if not (count := level.counts["tiles_failed"]):
            return
        with contextlib.suppress(OSError):
            self._output.private.write_json(FAILURE_NOTE, {"failures": level.failures})
        regions = "; ".join(failure["region"] for failure in level.failures[:_MOST_REGIONS_NAMED])
        more = f"; and {count - _MOST_REGIONS_NAMED:,} more" if count > _MOST_REGIONS_NAMED else ""
        own = "" if self._job.share in (None, WHOLE) else " of this part"
        raise Incomplete(
            f"{count:,} tile(s) could not be written: {regions}{more}. "
            f"{level.failures[0]['error'].rstrip('.')}. All other tiles{own} are written, and "
            f"{redact(self._output.url)} stays unfinished.",
            self._summary(record, "failed", Tally(tiles.counts, level.failures)),
        )

    def _already_finished(self, record: Record) -> Summary:
        tally = Tally()
        tally.counts["tiles_resumed"] = len(TileGrid.of(record))
        tally.counts.update({k: record.get(k, 0) for k in ("pixels_filled", "pixels_left")})
        return self._summary(record, "already finished", tally)

    def _summary(self, record: Record, status: str, tally: Tally) -> Summary:
        return summarise(self._job, record, status, tally.counts) | {
            "seconds": round(time.monotonic() - self._started, 3),
            "timings": self._timings,
            "workers": self._cluster.slots,
            "warnings": self._warnings,
            "failures": tally.failures,
        }
