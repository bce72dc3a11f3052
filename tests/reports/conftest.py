import pytest
import zarr

from crfdask.formats import Source
from crfdask.reports import preview
from tests.reports.helpers import noisy


@pytest.fixture
def one_choice(monkeypatch):
    """Previews with one preset and one strength, for tests that are about something else."""
    efforts = [effort._replace(presets=("balanced",)) for effort in preview._EFFORTS]
    monkeypatch.setattr(preview, "_EFFORTS", efforts)
    monkeypatch.setattr(preview, "STRENGTHS", (1.0,))


@pytest.fixture
def terapixel(tmp_path):
    """A Zarr array of a million by a million, with a picture only at its centre."""
    path = tmp_path / "huge.zarr"
    array = zarr.create_array(path, shape=(10**6, 10**6), chunks=(512, 512), dtype="uint8")
    array[499_712:500_224, 499_712:500_224] = noisy(512, 512)
    return path


@pytest.fixture
def windows_read(monkeypatch):
    """The number of values in each window that this process reads."""
    sizes, read = [], Source.read

    def counting(self, *place):
        window = read(self, *place)
        sizes.append(window.pixels.size)
        return window

    monkeypatch.setattr(Source, "read", counting)
    return sizes
