"""Compilation for other processors, and the cache under many workers."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
USE_ONE_KERNEL = """
import numpy as np
from numba.core import event
from crfdask.kernels.images import blend
out = np.empty(3, np.float32)
with event.install_recorder("numba:compile") as recorded:
    blend(out, np.zeros(3, np.float32), np.full(3, 4, np.float32), np.float32(0.5))
assert list(out) == [2, 2, 2]
print("compiled" if recorded.buffer else "loaded")
"""


def start(**environment):
    command = [sys.executable, "-c", USE_ONE_KERNEL]
    return subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, text=True
    )


def outcome(process):
    printed = process.communicate()[0].strip()
    assert process.returncode == 0
    return printed


def has_avx2():
    info = Path("/proc/cpuinfo")
    return platform.machine() == "x86_64" and info.exists() and "avx2" in info.read_text()


@pytest.mark.parametrize(
    "processor",
    [
        {"NUMBA_CPU_NAME": "generic"},
        pytest.param(
            {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"},
            marks=pytest.mark.skipif(not has_avx2(), reason="needs a processor with AVX2"),
        ),
    ],
    ids=["generic", "avx2"],
)
def test_kernels_are_right_without_avx512(processor):
    command = [sys.executable, "-m", "pytest", "-q", "tests/kernels/test_kernels.py"]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | processor, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


def test_workers_that_start_together_compile_once_and_outlive_a_damaged_cache(tmp_path):
    workers = [start(NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(4)]
    assert sorted(map(outcome, workers)) == ["compiled", "loaded", "loaded", "loaded"]
    (damaged,) = tmp_path.rglob("*.nbc")
    damaged.write_bytes(damaged.read_bytes()[:100])
    outcomes = [outcome(start(NUMBA_CACHE_DIR=str(tmp_path))) for _ in range(3)]
    assert (outcomes[0], outcomes[-1]) == ("compiled", "loaded")


@pytest.mark.skipif(sys.platform != "linux", reason="sets the cache folder the Linux way")
def test_the_cache_needs_neither_a_writable_install_nor_a_writable_home(tmp_path):
    blocked = tmp_path / "a file, so that not even root can make a folder in it"
    blocked.touch()
    places = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(tmp_path)}
    assert [outcome(start(**places)) for _ in range(2)] == ["compiled", "loaded"]
    assert list(tmp_path.rglob("*.nbc"))
    assert not list((ROOT / "crfdask").rglob("*.nbc"))
