"""Run crfdask and its peers side by side, each in its own environment."""

from __future__ import annotations

import hashlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.protocol import psnr, ssim
from crfdask.kernels.simd import HAS_AVX512

ROOT = Path(__file__).parents[1]
REQUIREMENTS = ROOT / "benchmarks" / "peers.txt"
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+popcnt"}
_SLOW_SECONDS = 10  # A run this long is timed once; shorter ones give their best of five.


@dataclass(frozen=True)
class Method:
    """A function of `benchmarks.methods`, its options, and where it runs."""

    label: str
    function: str
    options: dict[str, Any] = field(default_factory=dict)
    host: str = "peers"

    def on_avx2(self) -> Method:
        """Return the same crfdask method, compiled without AVX-512."""
        return Method(f"{self.label}, AVX2", self.function, self.options, "avx2")


def ours(operation: str, preset: str, prior: str | None = None) -> Method:
    """Return a crfdask preset as a method."""
    label = f"`{preset}`" + (f", {prior}" if prior else "")
    return Method(
        label, "crfdask", {"operation": operation, "preset": preset, "prior": prior}, "ours"
    )


def set_up_peers(folder: Path, python: str) -> Path:
    """Install the peers in their own environment unless they are there. Return its Python."""
    stamp, interpreter = folder / "installed.txt", folder / "bin" / "python"
    if not stamp.exists() or stamp.read_text() != REQUIREMENTS.read_text():
        subprocess.run([python, "-m", "venv", folder], check=True)
        subprocess.run([interpreter, "-m", "pip", "install", "-qr", REQUIREMENTS], check=True)
        stamp.write_text(REQUIREMENTS.read_text())
    return interpreter


class Harness:
    """Calls methods. The peers' pictures are kept between runs; times never are."""

    def __init__(self, peers: Path, python: str) -> None:
        self._pythons = {"peers": set_up_peers(peers, python)}
        self._kept = peers / "results"
        self._kept.mkdir(exist_ok=True)
        self._scratch = tempfile.TemporaryDirectory()
        self._servers: dict[str, subprocess.Popen[str]] = {}

    def close(self) -> None:
        """Stop the servers."""
        for server in self._servers.values():
            server.communicate()
        self._scratch.cleanup()

    def timed(self, method: Method, **arguments: Any) -> tuple[np.ndarray, float]:
        """Return what a method makes of a picture, and the CPU seconds that it took."""
        if method.host not in self._servers:
            self._servers[method.host] = subprocess.Popen(
                [self._pythons.get(method.host, sys.executable), "-m", "benchmarks.methods"],
                cwd=ROOT,
                env=os.environ | ONE_THREAD | (AVX2 if method.host == "avx2" else {}),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
        server, scratch = self._servers[method.host], Path(self._scratch.name)
        arrays = {name: v for name, v in arguments.items() if isinstance(v, np.ndarray)}
        options = method.options | {name: v for name, v in arguments.items() if name not in arrays}
        np.savez(scratch / "in.npz", **arrays)
        paths = {"arrays": str(scratch / "in.npz"), "result": str(scratch / "out.npy")}
        request = {"method": method.function, "options": options, **paths}
        print(json.dumps(request), file=server.stdin, flush=True)
        for line in server.stdout:
            if line.startswith("seconds "):
                return np.load(paths["result"]), float(line.split()[1])
        raise RuntimeError(f"{method.label} failed; its error is above.")

    def restore(self, method: Method, **arguments: Any) -> np.ndarray:
        """Return what a method makes of a picture."""
        if method.host != "peers":
            return self.timed(method, **arguments)[0]
        digest = hashlib.sha256(repr((method.function, method.options)).encode())
        for part in (REQUIREMENTS.read_bytes(), *map(np.ascontiguousarray, arguments.values())):
            digest.update(part)
        kept = self._kept / f"{digest.hexdigest()[:32]}.npy"
        if not kept.exists():
            np.save(kept, self.timed(method, **arguments)[0].astype(np.float32))
        return np.load(kept)

    def score(self, method: Method, cases: Iterable[tuple[np.ndarray, dict]]) -> np.ndarray:
        """Return the mean PSNR and SSIM over (clean picture, arguments) pairs."""
        results = ((self.restore(method, **arguments), clean) for clean, arguments in cases)
        return np.mean([(psnr(*pair), ssim(*pair)) for pair in results], axis=0)

    def time(self, methods: Sequence[Method], **arguments: Any) -> dict[str, float]:
        """Return CPU seconds per megapixel. Methods take turns, to share the machine's noise."""
        methods = [method for method in methods if HAS_AVX512 or method.host != "avx2"]
        shape = arguments["image"].shape
        corner = {
            name: value[:96, :96] if np.shape(value)[:2] == shape[:2] else value
            for name, value in arguments.items()
        }
        for method in methods:
            self.timed(method, **corner)  # Imports and compiles.
        best: dict[str, float] = {}
        for _ in range(5):
            for method in methods:
                if best.get(method.label, 0) < _SLOW_SECONDS:
                    seconds = self.timed(method, **arguments)[1]
                    best[method.label] = min(seconds, best.get(method.label, seconds))
        return {label: seconds * 1e6 / (shape[0] * shape[1]) for label, seconds in best.items()}


def cell(score: Sequence[float]) -> str:
    """Format a PSNR with its SSIM."""
    return f"{score[0]:.2f} ({score[1]:.3f})"


SPEED_PEER = Method("VapourSynth BM3D, step 4 (peer)", "vapoursynth_bm3d", {"step": 4})
TIME_HEADER = ("s per megapixel", "× the speed peer")


def time_cells(times: dict[str, float], method: Method) -> list[str]:
    """Format a method's time, and its ratio to the speed peer's."""
    ratio = f"{times[method.label] / times[SPEED_PEER.label]:.3g}"
    if limited := times.get(method.on_avx2().label):
        ratio += f" ({limited / times[SPEED_PEER.label]:.3g} with AVX2)"
    return [f"{times[method.label]:.3g}", ratio]
