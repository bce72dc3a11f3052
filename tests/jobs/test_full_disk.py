"""A batch on a disk that is full."""

import errno
import os

import pytest

import crfdask
from crfdask.formats.export import single_file
from crfdask.formats.store.writer import Store
from crfdask.jobs import batch
from crfdask.jobs.output.lock import Lock
from tests.jobs.support import QUICK, noisy_picture, write_tiff


@pytest.mark.parametrize(
    ("owner", "step", "number", "failures"),
    [
        (Lock, "_write", errno.EDQUOT, 1),
        (Store, "write_tile", errno.ENOSPC, 1),
        (single_file, "publish", errno.ENOSPC, 1),
        (Store, "write_tile", errno.EFBIG, 3),
    ],
)
def test_it_stops_unless_only_a_file_is_too_large(
    tmp_path, client, monkeypatch, owner, step, number, failures
):
    def fail(*arguments):
        raise OSError(number, os.strerror(number))

    for name in "abc":
        write_tiff(tmp_path / f"{name}.tif", noisy_picture(40, 50))
    steps = [{"operation": "denoise", **QUICK}]
    job = {"input": f"{tmp_path}/*.tif", "output": f"{tmp_path}/{{stem}}.png", "steps": steps}
    with monkeypatch.context() as patch:
        patch.setattr(batch, "_MOST_JOBS_AT_ONCE", 1)
        patch.setattr(owner, step, fail)
        with pytest.raises(crfdask.RunError) as caught:
            crfdask.run(job, client=client)
    assert caught.value.summary["inputs_failed"] == failures
    assert ("stopped with 3 of 3 inputs left" in str(caught.value)) == (failures == 1)
    assert [one["status"] for one in crfdask.run(job, client=client)["jobs"]] == ["finished"] * 3
