"""A run that was begun when less of its input's metadata was read still resumes."""

import numpy as np
import pytest
import xarray

import crfdask
from crfdask.errors import RunError
from crfdask.formats.read.gdal import beside
from crfdask.formats.read.zarr import metadata
from crfdask.formats.store.writer import Store
from crfdask.jobs.parts import restore_file
from tests.formats.conftest import web  # noqa: F401
from tests.formats.test_cf import PARAMETERS
from tests.jobs.support import noisy_picture, quick_job, write_tiff


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("name", ["a.tif", "a.tif?sig=1", "a.zarr"])
def test_a_crs_that_was_overlooked_makes_no_other_job(tmp_path, web, out, client, name):  # noqa: F811
    write_tiff(tmp_path / "a.tif", pixels := noisy_picture(64, 128))
    (tmp_path / "a.tfw").write_text("2\n0\n0\n-2\n101\n199\n")
    variables = {"a": (("y", "x"), pixels, {"grid_mapping": "crs"}), "crs": ((), 0, PARAMETERS)}
    scene = xarray.Dataset(variables, {"y": np.arange(64.0), "x": np.arange(128.0)})
    scene.to_zarr(tmp_path / "a.zarr", zarr_format=2)
    job = quick_job(f"{web.url}/{name}", out)

    def stop(*_):
        raise RunError("stopped")

    with pytest.MonkeyPatch.context() as earlier:
        earlier.setattr(beside, "_transform_beside", lambda _: None)
        earlier.setattr(metadata, "crs_of_parameters", lambda *_: (None, 1.0))
        if "?" in name:
            earlier.setattr("crfdask.formats.read.gdal.opening.sidecars", lambda *_: [])
        earlier.setattr(Store, "finish", stop)
        assert not crfdask.open_image(job.input).metadata.is_georeferenced
        with pytest.raises(RunError, match="stopped"):
            restore_file(job, client=client)
    assert crfdask.open_image(job.input).metadata.is_georeferenced
    assert restore_file(job, client=client)["tiles_computed"] == 0
    assert Store.state(out) == "finished"
