"""A real napari window, on a virtual display unless there is a screen."""

import ctypes.util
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
        # Without these Qt ends the whole process.
        libraries = ("GL", "EGL", "xcb-cursor", "xcb-icccm", "xcb-keysyms", "xkbcommon-x11")
        if not (shutil.which("Xvfb") and all(map(ctypes.util.find_library, libraries))):
            pytest.skip("needs Xvfb and Qt's libraries for a virtual display; .ci/run lists them")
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
