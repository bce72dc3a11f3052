"""The plugin in real napari."""

import dask.array
import numpy as np
import pytest
import tifffile

import crfdask
from crfdask.formats.source import Source
from tests.formats.helpers import picture, write_geotiff
from tests.jobs.support import GATE_FOLDER, marks, noisy_picture, write_tiff
from tests.napari_plugin.conftest import settle
from tests.shared_data import DATA, needs_data
from tests.solver.operations.test_blind import blurred


def press(panel, button):
    button.click()
    settle(lambda: not panel.is_busy)
    return panel.status.text()


def look_at(viewer, centre, zoom):
    viewer.scene.camera.center, viewer.scene.camera.zoom = centre, zoom
    return viewer.screenshot(flash=False)[..., :3]


def test_a_pyramid_opens_without_its_full_resolution_being_read(viewer, tmp_path, monkeypatch):
    pixels = np.tile(noisy_picture(500, 500)[..., None], (8, 8, 3))
    with tifffile.TiffWriter(tmp_path / "slide.tif") as file:
        for level in range(4):
            part, size = pixels[:: 2**level, :: 2**level], (4e4 / 2**level,) * 2
            tags = {"resolution": size, "resolutionunit": 3, "subfiletype": int(level > 0)}
            file.write(part, tile=(256, 256), metadata=None, **tags)
    widths, read = set(), Source.read
    monkeypatch.setattr(Source, "read", lambda s, *a: (widths.add(s.shape[-1]), read(s, *a))[1])
    (layer,) = viewer.open(tmp_path / "slide.tif", plugin="crfdask")
    assert viewer.screenshot(flash=False)[..., :3].std() > 20
    assert (layer.rgb, len(layer.data), tuple(layer.scale)) == (True, 4, (0.25, 0.25))
    assert widths and 4000 not in widths


def test_a_large_file_without_levels_gets_them(viewer, tmp_path):
    np.save(tmp_path / "strip.npy", picture((64, 9000)))
    (layer,) = viewer.open(tmp_path / "strip.npy", plugin="crfdask")
    assert [level.shape[1] for level in layer.data] == [9000, 4500, 2250, 1125]
    assert isinstance(layer.data[0], dask.array.Array)


def test_nodata_does_not_flatten_the_contrast_and_many_bands_get_a_slider(viewer, tmp_path):
    bands = picture((12, 40, 50), "f4")
    bands[:, :9] = -9999
    path = write_geotiff(tmp_path / "scene.tif", bands, nodata=-9999)
    (layer,) = viewer.open(path, plugin="crfdask")
    assert (layer.data.shape, layer.contrast_limits[0] > -600) == ((12, 40, 50), True)


def test_a_bad_file_gives_its_own_message(viewer, tmp_path):
    (tmp_path / "empty.tif").touch()
    with pytest.raises(crfdask.InputError, match="it is empty"):
        viewer.open(tmp_path / "empty.tif", plugin="crfdask")


@needs_data
@pytest.mark.parametrize("folder", ["slide", "microscopy", "zarr", "geo"])
def test_real_files_become_layers(viewer, folder):
    from napari.layers import Image
    from npe2 import PluginManager

    from crfdask.napari_plugin.reader import read

    for path in sorted((DATA / "formats" / folder).iterdir()):
        readers = PluginManager.instance().iter_compatible_readers(str(path))
        assert "crfdask.read" in [reader.command for reader in readers], path
        layers = [Image(data, **options) for data, options, _ in read(str(path))]
        values = sum(np.prod(one.level_shapes[0]) * (3 if one.rgb else 1) for one in layers)
        assert values == crfdask.open_image(path).data.size, path


def test_a_psf_deconvolves_a_stack(viewer, panel, tmp_path):
    stack = np.array([noisy_picture(48, 48, z) for z in range(5)])
    described = {"axes": "ZYX", **{f"PhysicalSize{axis}": 0.2 for axis in "ZYX"}}
    described["Channel"] = {"EmissionWavelength": [520]}
    tifffile.imwrite(tmp_path / "in.ome.tif", stack, metadata=described)
    viewer.open(tmp_path / "in.ome.tif", plugin="crfdask")
    panel.steps.psf.setText("widefield")
    assert "numerical aperture" in press(panel, panel.preview_button)
    panel.steps.psf.setText("widefield:na=1.2,index=1.33")
    press(panel, panel.preview_button)
    assert "wavelength=520,pixel=0.2,step=0.2" in panel.findings.toPlainText()
    assert press(panel, panel.run_button).startswith("Finished")


def test_the_preview_lies_over_what_is_visible_and_equals_the_run(viewer, panel, tmp_path):
    stack = np.array([[noisy_picture(300, 400, 2 * z + c) for c in (0, 1)] for z in range(3)])
    described = {"axes": "TCYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    described["Channel"] = {"Name": ["DAPI", "actin"]}
    tifffile.imwrite(tmp_path / "in.ome.tif", stack, metadata=described)
    layers = viewer.open(tmp_path / "in.ome.tif", plugin="crfdask")
    assert [layer.name for layer in layers] == ["in.ome.tif DAPI", "in.ome.tif actin"]
    viewer.dims.set_current_step(0, 2)
    before = look_at(viewer, (60, 120), 12)
    press(panel, panel.preview_button)
    assert "white noise, sigma" in panel.findings.toPlainText()
    after = look_at(viewer, (60, 120), 12)
    roughness = [np.abs(np.diff(shot.astype(int), axis=0)).mean() for shot in (before, after)]
    assert roughness[1] < 0.6 * roughness[0]
    assert np.abs(after - before.astype(int)).mean() < 15
    previews = {layer.name: layer for layer in viewer.layers[2:]}
    assert press(panel, panel.run_button) == f"Finished: {tmp_path / 'in-restored.zarr'}"
    assert [layer.name for layer in viewer.layers[2:]] == [
        "in-restored.zarr DAPI",
        "in-restored.zarr actin",
    ]
    result = crfdask.open_image(tmp_path / "in-restored.zarr").data
    for band, name in enumerate(("DAPI", "actin")):
        preview = previews[f"in.ome.tif {name} preview"]
        plane, top, left = np.rint(preview.translate / preview.scale).astype(int)
        _, height, width = preview.data.shape
        assert (plane, top < 120 < top + height < 300, left < 240 < left + width < 400) == (2, 1, 1)
        expected = result[2, band, top : top + height, left : left + width]
        np.testing.assert_array_equal(preview.data[0], expected)


def test_a_preview_of_a_pyramid_covers_just_the_window(viewer, panel, tmp_path):
    np.save(tmp_path / "in.npy", np.tile(noisy_picture(), (3, 17)))
    viewer.open(tmp_path / "in.npy", plugin="crfdask")
    look_at(viewer, (300, 2600), 8)
    press(panel, panel.preview_button)
    preview = viewer.layers[-1]
    np.testing.assert_allclose(preview.data.shape, np.divide(viewer.canvas.size, 8), atol=2)
    np.testing.assert_allclose(preview.extent.world.mean(axis=0), (300, 2600), atol=1)
    look_at(viewer, (-900, 0), 8)
    assert "out of sight" in press(panel, panel.preview_button)


def test_a_layer_with_no_file_is_restored_too(viewer, panel, tmp_path):
    assert press(panel, panel.preview_button) == "Open an image first."
    pixels = np.dstack([noisy_picture(90, 120, seed) for seed in range(3)])
    viewer.add_image(pixels)
    panel.output.path.setText(str(tmp_path / "out.jpg"))
    assert "End it with" in press(panel, panel.run_button)
    panel.output.path.setText(str(out := tmp_path / "{out}.png"))
    assert press(panel, panel.run_button).startswith("Finished")
    expected = crfdask.restore(pixels, channel_axis=-1, preset="fast")
    np.testing.assert_array_equal(crfdask.open_image(out).data, expected)


def test_a_run_shows_progress_can_be_cancelled_and_continues(viewer, panel, tmp_path, monkeypatch):
    # The gate holds the workers after two tiles, while this thread goes on serving the window.
    (gate := tmp_path / "gate").write_text("2")
    monkeypatch.setenv("TILE_GATE", str(gate))
    monkeypatch.syspath_prepend(GATE_FOLDER)
    viewer.open(
        write_tiff(tmp_path / "in.tif", np.tile(noisy_picture(), (11, 8))), plugin="crfdask"
    )
    out = tmp_path / "in-restored.zarr"
    panel.run_button.click()
    settle(lambda: panel.status.text().startswith("tiles: 2 of") or not panel.is_busy)
    assert (panel.bar.value(), panel.run_button.isEnabled()) == (2, False)
    assert press(panel, panel.cancel_button).startswith("Cancelled.")
    assert marks(out) == 2
    gate.write_text("1000")
    assert press(panel, panel.run_button).startswith("Finished")
    assert viewer.layers[-1].multiscale


def test_a_ticked_blur_is_found(viewer, panel):
    viewer.add_image(blurred("disk:3")[:128, :128])
    panel.steps.kinds["blur"].setChecked(True)
    press(panel, panel.preview_button)
    assert "blur: defocus of radius 3" in panel.findings.toPlainText()
