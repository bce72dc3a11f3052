"""Seeded scans of prints with halftone screens. Nothing is rounded or clipped."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from benchmarks.damage import striped

_FINE = 4  # The print is drawn this many times finer than it is scanned.


def _finer(plane: np.ndarray) -> np.ndarray:
    return plane.repeat(_FINE, 0).repeat(_FINE, 1)


def _paper(tone: np.ndarray, pitch: float, degrees: float, drift: float = 0) -> np.ndarray:
    """Return where the paper stays bare. The screen wanders by `drift` pixels."""
    rows, columns = np.indices([_FINE * n for n in tone.shape]) / _FINE
    place = columns + 1j * rows
    if drift:
        place += drift * (np.sin(rows / 97 + columns / 210) + 1j * np.cos(columns / 120))
    place *= np.exp(1j * np.radians(degrees)) * 2 * np.pi / pitch
    dots = np.cos(place.real) + np.cos(place.imag)
    ranks = np.interp(dots, np.quantile(dots, np.linspace(0, 1, 65)), np.linspace(0, 255, 65))
    return _finer(tone) > ranks


def _scanned(paper: np.ndarray) -> np.ndarray:
    soft = ndimage.gaussian_filter(255.0 * paper, 3)
    return soft.reshape(len(soft) // _FINE, _FINE, -1, _FINE).mean(axis=(1, 3))


def screened(
    picture: np.ndarray, seed: int, pitch: float = 6, degrees: float = 45, drift: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return a noisy scan of a print at twice a picture's size, and the picture at that size."""
    tone = ndimage.zoom(np.asarray(picture, float), 2, order=3).clip(0, 255)
    return striped(_scanned(_paper(tone, pitch, degrees, drift)), "none", seed), tone


def in_colour(picture: np.ndarray, seed: int, pitch: float = 6) -> tuple[np.ndarray, np.ndarray]:
    """Do the same with three inks, each of which also takes some light of the other bands."""
    tones = ndimage.zoom(np.asarray(picture, float), (2, 2, 1), order=3).clip(0, 255)
    takes = np.array([[0.9, 0.3, 0.1], [0.1, 0.85, 0.4], [0.0, 0.1, 0.85]])
    bare = np.array([_paper(tones[..., ink], pitch, a) for ink, a in enumerate((15, 75, 0))])
    scan = [_scanned(np.prod(1 - ~bare * share[:, None, None], axis=0)) for share in takes.T]
    noisy = [striped(band, "none", 3 * seed + number) for number, band in enumerate(scan)]
    return np.dstack(noisy), 255 * np.prod(1 - (1 - tones[..., None] / 255) * takes, axis=2)


def lettered(seed: int, pitch: float = 6, degrees: float = 45) -> tuple[np.ndarray, np.ndarray]:
    """Return a map's scan, and the same with even tints. Its left third is bare paper."""
    random, side = np.random.default_rng(seed), 288
    page = Image.new("1", (_FINE * side,) * 2, 1)
    draw, font = ImageDraw.Draw(page), ImageFont.load_default(_FINE * 22)
    for top in range(0, page.height, _FINE * 48):
        draw.text((20, top), "Quarry Lane, Mill Weir 1784", 0, font)
        draw.line(random.uniform(0, page.height, 4).tolist(), 0, _FINE * 2)
    tone = np.full((side, side), 256.0)
    tone[: side // 2, side // 3 :], tone[side // 2 :, side // 3 :] = 200, 140
    scan = _scanned(_paper(tone, pitch, degrees) & np.array(page))
    return striped(scan, "none", seed), _scanned(_finer(tone.clip(0, 255)) / 255 * np.array(page))


def woven(scene: np.ndarray, degrees: float) -> list[np.ndarray]:
    """Return a scene on cloth, behind a grid and on checks: square lattices that are no screens."""
    rows, columns = np.indices(scene.shape)
    place = (columns + 1j * rows) * np.exp(1j * np.radians(degrees))
    across, down = place.real, place.imag
    cloth = scene * (0.7 + 0.12 * np.sin(across) + 0.12 * np.sin(down))
    grid = np.where((across % 10 < 1.5) | (down % 10 < 1.5), 30, scene)
    checks = np.where((across // 6 + down // 6) % 2, scene / 2, scene)
    return [cloth, *(ndimage.gaussian_filter(sharp, 0.7) for sharp in (grid, checks))]
