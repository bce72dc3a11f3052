"""A real napari window, on a virtual display unless there is a screen."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.jobs.support import wait_until


@pytest.fixture(scope="session")
def display(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NAPARI_CONFIG", str(tmp_path_factory.mktemp("napari") / "settings.yaml"))
        if sys.platform != "linux":
            yield
            return
        if not shutil.which("Xvfb"):
            pytest.skip("needs Xvfb for a virtual display")
        ours, its = os.pipe()
        command = [
            "Xvfb",
            "-displayfd",
            str(its),
            "-screen",
            "0",
            "1400x900x24",
            "-nolisten",
            "tcp",
        ]
        # It ends with its last client. Ending it sooner would take this process along.
        subprocess.Popen([*command, "-terminate"], pass_fds=[its], stderr=subprocess.DEVNULL)
        os.close(its)
        with os.fdopen(ours) as numbers:
            patch.setenv("DISPLAY", f":{numbers.readline().strip()}")
        patch.setenv("QT_QPA_PLATFORM", "xcb")
        yield


@pytest.fixture(scope="session")
def window(display):
    import napari

    viewer = napari.Viewer()
    viewer.window.resize(1300, 850)
    yield viewer
    viewer.close()


@pytest.fixture
def viewer(window):
    yield window
    window.layers.clear()


@pytest.fixture
def panel(viewer):
    dock, panel = viewer.window.add_plugin_dock_widget("crfdask", "Restore")
    panel.steps.preset.setCurrentText("fast")
    yield panel
    panel.cancel_button.click()
    settle(lambda: not panel.is_busy)
    viewer.window.remove_dock_widget(dock)
    dock.deleteLater()


def settle(condition=lambda: True):
    """Let the window work until the condition holds."""
    from qtpy.QtWidgets import QApplication

    wait_until(lambda: (QApplication.processEvents(), condition())[1])
