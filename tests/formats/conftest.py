import pytest

from crfdask.formats.read import sequential, streams
from crfdask.formats.read.gdal import pixels as gdal_reader
from crfdask.formats.read.tiff import pixels as tiff_reader


@pytest.fixture
def everything_is_huge(monkeypatch):
    """Send small files down the paths for files too large to decode whole."""
    for module in (sequential, tiff_reader, gdal_reader):
        monkeypatch.setattr(module, "WHOLE_BYTES", 2000)
    for module in (sequential, tiff_reader, streams):
        monkeypatch.setattr(module, "STRIP_BYTES", 3001)


def pytest_itemcollected(item):
    item.add_marker(pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"))
