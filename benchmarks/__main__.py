"""Measure everything, and write the tables into docs/benchmarks.md.

python -m benchmarks --images FOLDER [PART ...]
"""

from __future__ import annotations

import argparse
import contextlib
import importlib
import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks.harness import AVX2, ROOT, Harness
from crfdask.kernels.simd import HAS_AVX512

PARTS = (
    "command",
    "denoising",
    "inpainting",
    "deblurring",
    "finding",
    "streaks",
    "tracks",
    "stacks",
    "seams",
    "inexact",
    "blind",
    "deconvolution",
    "detail",
    "screens",
    "real_noise",
    "jpeg",
    "noise_kinds",
    "noise_bed",
    "slides",
    "kernels",
    "scale",
)
_BESIDE_PEERS = PARTS[: PARTS.index("seams")]


def _hardware() -> str:
    info, name = Path("/proc/cpuinfo"), platform.processor()
    if info.exists() and (found := re.search(r"model name\s*: (.*)", info.read_text())):
        sets = {"avx512f": " with AVX-512", "avx2": " with AVX2", "": ""}
        name = found[1] + next(words for flag, words in sets.items() if flag in info.read_text())
    return f"Measured on {os.cpu_count()} cores of an {name}, Python {platform.python_version()}.\n"


def _printed(part: str, folder: Path, environment: dict[str, str]) -> str:
    command = [sys.executable, "-m", f"benchmarks.{part}", "--images", folder]
    return subprocess.check_output(command, cwd=ROOT, env=os.environ | environment, text=True)


def _measure(part: str, arguments: argparse.Namespace) -> str:
    folder = arguments.images.resolve()
    if part == "kernels":
        return "\n".join(_printed(part, folder, limit) for limit in ({}, AVX2)[: 1 + HAS_AVX512])
    if part == "scale":
        return _printed(part, folder, {})
    measure = importlib.import_module(f"benchmarks.{part}").measure
    if part not in _BESIDE_PEERS:
        return measure(folder)
    plot = [arguments.page.with_name("quality-time.png")] if part == "denoising" else []
    with contextlib.closing(Harness(arguments.peers.resolve(), arguments.peer_python)) as harness:
        return measure(harness, folder, *plot)


def _insert(page: Path, name: str, text: str) -> None:
    """Replace what stands between a part's markers, or append it. Name the machine if it is new."""
    start, end = f"<!-- {name} -->\n", f"<!-- end of {name} -->\n"
    before, _, rest = (page.read_text(encoding="utf-8") if page.exists() else "").partition(start)
    after = rest.partition(end)[2]
    if _hardware() not in before.partition("<!--")[0]:
        text = f"{text.strip()}\n\n{_hardware()}"
    page.write_text(f"{before}{start}{text.strip()}\n\n{end}{after}", encoding="utf-8")


def main() -> None:
    """Run the parts named on the command line."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--images", type=Path, required=True, help="the folder of test files")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "benchmarks.md")
    parser.add_argument("--peers", type=Path, default=ROOT / ".peers", help="their environment")
    parser.add_argument("--peer-python", default=shutil.which("python3.12") or sys.executable)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    if not (arguments.images / "classic").is_dir():
        parser.error(
            f"{arguments.images} has no folder classic; docs/benchmarks.md lists the files"
        )
    for part in arguments.parts or PARTS:
        text = _measure(part, arguments)
        print(text, flush=True)
        _insert(arguments.page, part, text)


if __name__ == "__main__":
    main()
