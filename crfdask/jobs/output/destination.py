"""What stands at a job's output, and the only code that deletes any of it."""

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from crfdask.errors import InputError
from crfdask.formats.export import is_store_name
from crfdask.formats.export.publishing import workspace_of
from crfdask.formats.export.single_file import filled_name, read_record
from crfdask.formats.location import (
    contains,
    is_remote,
    is_web,
    join,
    list_folder,
    name_of,
    redact,
    stat,
)
from crfdask.formats.reader import damaged
from crfdask.formats.store.collection import PARTS, read_parts
from crfdask.formats.store.layout import LABELS, PRIVATE, SCRATCH, WORK_SUFFIX
from crfdask.formats.store.manifest import check_record
from crfdask.formats.store.writer import MANIFEST, Store
from crfdask.jobs.output.folder import Folder
from crfdask.jobs.output.lock import SHARES
from crfdask.jobs.output.record import Record, job_id
from crfdask.stored import check_version

DAMAGE_NOTE = "damage.json"
FAILURE_NOTE = "failures.json"
STAGING = "staging"
# While this file exists the store is being made or removed, and holds nothing of worth.
_VOID = "void.json"
_ROOT_METADATA = (".zmetadata", "zarr.json", ".zgroup", ".zattrs")


@dataclass(frozen=True)
class ExistingOutput:
    """An earlier output. It has no record if it is not ours, or if its metadata is damaged."""

    record: Record | None
    finished: bool = True
    parts: Sequence[str] = ()
    """The names of its images, if it is a collection."""


def unfinished_images(url: str, count: int) -> list[int]:
    """Return the images of a collection that are still to be finished."""
    return [n for n in range(count) if Store.state(join(url, str(n))) != "finished"]


class Output:
    """A Zarr store, or a TIFF or PNG with the work store beside it."""

    def __init__(self, url: str) -> None:
        self.url = url
        self.is_file = not is_store_name(url)
        self.store_url = url + WORK_SUFFIX if self.is_file else url
        self._store = Folder(self.store_url)
        self.private = self._store / PRIVATE
        self._made: list[Path] = []

    def check_place(self, inputs: Iterable[str]) -> None:
        """Refuse an output that would harm an input, or that cannot be written."""
        name = redact(self.url)
        written = [self.url, *((self.store_url, filled_name(self.url)) if self.is_file else ())]
        for place in inputs:
            if contains(place, self.url) or any(contains(ours, place) for ours in written):
                raise InputError(
                    f"The output {name} is the input {redact(place)}, or one lies within the "
                    "other. Choose another output."
                )
        if is_web(self.url):
            raise InputError(f"Cannot write to {name}. Choose a local path or an s3:// URL.")
        if is_remote(self.url):
            return
        if self.is_file and Path(self.url).is_dir():
            raise InputError(f"The output {name} is a folder. Name a .zarr, .tif or .png in it.")
        parent = next(folder for folder in Path(self.url).parents if folder.exists())
        if not parent.is_dir():
            raise InputError(f"Cannot write {name}: {parent} is a file. Choose another output.")

    def find_file(self) -> ExistingOutput | None:
        """Return the TIFF or PNG that stands at the output."""
        if not (self.is_file and stat(self.url)):
            return None
        record = read_record(self.url)
        if record is not None:
            check_version(record, redact(self.url))
        return ExistingOutput(record)

    def find_store(self) -> ExistingOutput | None:
        """Return the store of an earlier run. Raise an error for what is not ours to replace."""
        state = Store.state(self.store_url)
        if _VOID not in self.private.names() and (parts := read_parts(self.store_url)):
            check_record(join(self.store_url, PARTS), parts["record"])
            return ExistingOutput(parts["record"], parts["finished"], parts["names"])
        if state in ("absent", "empty") or _VOID in self.private.names():
            return None
        if state != "foreign":
            store = Store.open(self.store_url)
            check_version(store.record, redact(self.store_url))
            check_record(join(self.store_url, MANIFEST), store.record)
            # The claim is a digest of the record's settings and recipe.
            if (claim := self.private.read_json("job.json")) and claim.get("job") != job_id(
                store.record
            ):
                raise damaged(join(self.store_url, MANIFEST), "the settings in it are garbled")
            return ExistingOutput(store.record, store.finished)
        if "job.json" in self.private.names():
            return ExistingOutput(None)
        raise InputError(
            f"{redact(self.store_url)} exists and crfdask did not write it, so even --overwrite "
            "leaves it alone. Choose another output, or remove it yourself."
        )

    def is_unplaced(self, record: Record) -> bool:
        """Tell whether the store, or a collection's first, was begun without georeferencing."""
        url = join(self.store_url, str(record.get("first", "")))
        is_begun = Store.state(url) in ("finished", "unfinished")
        return is_begun and not Store.open(url).layout.metadata.is_georeferenced

    def has_leftovers(self) -> bool:
        """Tell whether a run that finished was killed before it had tidied up."""
        if self.is_file:
            return list_folder(self.store_url) is not None
        return bool({STAGING, SHARES, "lease.json"} & set(self.private.names()))

    def needs_repair(self) -> bool:
        """Tell whether a verification has found damage."""
        parts = (read_parts(self.store_url) or {}).get("names", ())
        folders = [self.private, *(self._store / f"{n}/{PRIVATE}" for n in range(len(parts)))]
        return any(DAMAGE_NOTE in folder.names() for folder in folders)

    def note_new_folders(self) -> None:
        """Remember which folders this run is about to make, for `remove_if_unused`."""
        if self._store.is_local:
            store = Path(self.store_url)
            self._made = [folder for folder in (store, *store.parents) if not folder.exists()]

    def begin_afresh(self) -> None:
        """Empty the store, in an order that never leaves it looking finished."""
        self.private.write_json(_VOID, {})
        self.private.remove("job.json")
        self._store.remove(LABELS)
        for name in (*_ROOT_METADATA, *self._store.names()):
            if name != PRIVATE:
                self._store.remove(name)
        for name in (name_of(MANIFEST), name_of(PARTS), "marks", DAMAGE_NOTE, FAILURE_NOTE):
            self.private.remove(name)
        self._forget_parts()

    def _forget_parts(self) -> None:
        with contextlib.suppress(OSError):  # A late part is writing its lease, and will give way.
            self.private.remove(SHARES)

    def confirm_created(self) -> None:
        """Declare that the store's metadata is complete."""
        self.private.remove(_VOID)

    def tidy(self) -> None:
        """Remove all that only an unfinished run needs."""
        for name in (STAGING, FAILURE_NOTE, DAMAGE_NOTE):
            self.private.remove(name)
        self._store.remove(SCRATCH)
        self._forget_parts()

    def remove_work(self) -> None:
        """Remove what a TIFF or PNG was made from, now that it is in place."""
        if self._store.is_local:
            left = workspace_of(self.url)
            Folder(str(left.parent)).remove(left.name)
        self.begin_afresh()

    def remove_if_unused(self) -> None:
        """Remove a store that holds only our own notes, with the folders made for it."""
        with contextlib.suppress(OSError):
            if (
                self._store.names() == [PRIVATE]
                and not read_parts(self.store_url)
                and Store.state(self.store_url) == "empty"
            ):
                self._store.remove(PRIVATE)
                work = [Path(self.store_url)] if self.is_file and self._store.is_local else []
                for folder in self._made or work:
                    folder.rmdir()
