"""Convert a finished store to a single file, outside any run."""

import time

from crfdask.errors import InputError, RunError
from crfdask.formats.encoding import Encoding
from crfdask.formats.export.single_file import export
from crfdask.formats.location import absolute, redact
from crfdask.jobs.output.destination import Output
from crfdask.jobs.retries import unreachable_is_bad_input
from crfdask.stored import Json


def export_store(store: str, output: str, *, overwrite: bool, encoding: Encoding) -> Json:
    """Write a store as a single file, and return the paths, the time and the warnings."""
    started, store, output = time.monotonic(), absolute(store), absolute(output)
    with unreachable_is_bad_input():
        Output(output).check_place([store])
        if Output(store).needs_repair():
            raise InputError(
                f"{redact(store)} has damaged chunks. Repair it first, by running the command "
                "that made it again."
            )
    try:
        warnings = export(store, output, overwrite=overwrite, encoding=encoding)
    except OSError as error:
        raise RunError(redact(f"Could not write {output}: {error}.")) from error
    seconds = round(time.monotonic() - started, 3)
    paths = {"input": redact(store), "output": redact(output)}
    return {**paths, "seconds": seconds, "warnings": warnings}
