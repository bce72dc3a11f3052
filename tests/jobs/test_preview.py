"""What programs with a window need: previews, levels, progress and cancelling."""

import threading

import numpy as np
import pytest

import crfdask
from tests.jobs.support import QUICK, noisy_picture


def test_a_region_of_a_stack_equals_the_run(tmp_path):
    np.save(tmp_path / "in.npy", [noisy_picture(70, 90, seed) for seed in range(6)])
    step = {"operation": "denoise", "preset": "fast", "along": "z"}
    job = {"input": tmp_path / "in.npy", "steps": [step]}
    preview = crfdask.Preview(job)
    assert list(tmp_path.iterdir()) == [tmp_path / "in.npy"]
    summary = crfdask.run(job | {"output": tmp_path / "out.zarr"})["jobs"][0]
    assert preview.findings == summary["measured"]
    whole = crfdask.open_image(tmp_path / "out.zarr").data
    found = preview.region(slice(-30, None), slice(5, 500), (4,))
    np.testing.assert_array_equal(found[0], whole[4, -30:, 5:])
    for wrong in (
        (slice(9), slice(9)),
        (slice(9), slice(9), (6,)),
        (slice(80, 90), slice(9), (0,)),
    ):
        with pytest.raises(crfdask.InputError):
            preview.region(*wrong)


def test_a_run_tells_its_progress_and_goes_on_after_being_cancelled(tmp_path, source, client):
    job = {"input": source, "output": tmp_path / "out.zarr", "tile": 64}
    job["steps"] = [{"operation": "denoise", **QUICK}]
    cancel, news = threading.Event(), []

    def stop_at_three(stage, done, total):
        if (stage, done) == ("tiles", 3):
            cancel.set()

    with pytest.raises(crfdask.RunError, match="Cancelled"):
        crfdask.run(job, client=client, progress=stop_at_three, cancel=cancel)
    summary = crfdask.run(job, client=client, progress=lambda *told: news.append(told))
    counts = [told[1:] for told in news if told[0] == "tiles"]
    assert 3 <= summary["tiles_resumed"] < 20
    assert counts == [(done, 20) for done in range(summary["tiles_resumed"], 21)]
    levels = crfdask.open_image(tmp_path / "out.zarr").levels
    assert [level.shape for level in levels] == [(200, 260), (100, 130)]
