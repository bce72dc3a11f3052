import os
from pathlib import Path

import dask
import pytest

# The clusters that tests start themselves get the advice of docs/cluster.md too.
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
dask.config.set({"distributed.worker.profile.enabled": False})

# These need the extra test-all: Qt, a browser or an S3 server.
OPTIONAL = """
    napari_plugin reports/test_browser.py formats/test_access.py formats/test_remote.py
    formats/test_throttling.py jobs/test_array.py jobs/test_remote.py jobs/cluster
"""
SLOW = """
    reports cli/test_blind.py cli/test_stacks.py jobs/test_scale.py jobs/test_signals.py
    formats/test_shared_files.py formats/test_mutations.py kernels/test_compilation.py
    solver/noise/test_kinds.py solver/test_memory.py solver/test_published_figures.py
    solver/operations/test_blind.py solver/operations/test_focus.py test_gallery.py
"""
LATER = [Path(__file__).parent / name for name in (OPTIONAL + SLOW).split()]


def pytest_addoption(parser):
    parser.addoption("--suite", choices=["quick", "rest", "all"], default="quick")


def pytest_report_header(config):
    return f"suite: {config.getoption('suite')} (--suite all has the slow and optional tests too)"


def pytest_ignore_collect(collection_path, config):
    """Leave out the other suite. What the command line names is always collected."""
    suite, is_later = config.getoption("suite"), any(map(collection_path.is_relative_to, LATER))
    if suite == "rest":
        return (collection_path.is_file() and not is_later) or None
    named = (Path(argument.partition("::")[0]).resolve() for argument in config.args)
    is_asked = any(path.is_relative_to(later) for path in named for later in LATER)
    return (suite == "quick" and is_later and not is_asked) or None


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
