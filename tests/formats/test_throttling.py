"""Servers that turn some requests away."""

import collections
import urllib.error

import numpy as np
import pytest
from PIL import Image

from crfdask import InputError
from crfdask.formats import location, open_source, throttling
from crfdask.formats.store.writer import Store
from tests.formats.helpers import fill_store, picture, read_all
from tests.formats.test_remote import write_samples
from tests.s3 import Front, throttled_s3


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(throttling, "FIRST_PAUSE_SECONDS", 1e-4)


def test_only_the_refused_upload_is_repeated_and_the_fence_is_asked_each_time(tmp_path):
    Image.fromarray(data := picture((200, 200, 3))).save(tmp_path / "a.png")
    source, checks = open_source(tmp_path / "a.png"), []
    with throttled_s3() as front:
        store = Store.create(f"{front.bucket}/a.zarr", source, tile=128, record={})
        front.log.clear()
        front.share = 0.3
        with location.fenced(lambda: checks.append(1)):
            fill_store(store, source)
        front.share = 0
        stored = collections.Counter(path for _, path, status in front.log if status == 200)
        assert front.refused and set(stored.values()) == {1}
        assert len(checks) == len(front.log)
        np.testing.assert_array_equal(read_all(store.source()), np.moveaxis(data, -1, 0))


@pytest.mark.parametrize("status", [429, 503])
def test_every_format_opens_from_a_busy_server(tmp_path, web, status):
    data, names = write_samples(tmp_path)
    with Front(web.url, 0.2, status=status) as front:
        for name in names:
            source = open_source(f"{front.url}/{name}")
            np.testing.assert_array_equal(read_all(source), data)
            assert bool(source.metadata.transform) == ("geo" in name)
        assert front.refused > len(names)
        front.share = 1
        with pytest.raises(InputError, match=rf"busy.*{status}\)\. Try again later"):
            open_source(f"{front.url}/a.png")


def test_pauses_grow_differ_and_heed_the_server(monkeypatch):
    pauses = []
    monkeypatch.setattr("time.sleep", pauses.append)
    monkeypatch.setattr(throttling, "FIRST_PAUSE_SECONDS", 0.01)
    refusal = urllib.error.HTTPError("", 429, "", {"Retry-After": "7"}, None)

    def refuse():
        raise throttling.as_busy(refusal, "a.tif")

    for _ in range(20):
        with pytest.raises(OSError, match="429"):
            throttling.patiently(refuse, 30)
    extra = np.reshape(pauses, (20, throttling.ATTEMPTS - 1)) - 7
    assert extra.min() > 0 and len(set(pauses)) == len(pauses)
    assert extra[:, -1].mean() > 30 * extra[:, 0].mean()
