"""A PSF as a file, and as a picture on a page."""

import io
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import Image

from crfdask.errors import InputError
from crfdask.formats.location import redact
from crfdask.reports.draw.rendering import data_url
from crfdask.reports.files import PathLike, check_file, write_file
from crfdask.solver.operations import Deblur
from crfdask.solver.operations.deblur.focus.follower import Follower
from crfdask.solver.recipe import Recipe
from crfdask.stored import Json


def psfs_of(recipe: Recipe) -> list[tuple]:
    """Return the different PSFs that a recipe undoes. A focus that varies has no one PSF."""
    steps = [step for step in recipe.steps if step.name == Deblur.operation]
    even = (one for step in steps for one in step.restorers if not isinstance(one, Follower))
    return list(dict.fromkeys(one.psf for one in even if hasattr(one, "psf")))


def psfs_of_run(summary: Json) -> list[tuple]:
    """Return those of a finished run, over all the images of its file."""
    recipes = (Recipe.from_dict(job["recipe"]) for job in summary.get("parts", [summary]))
    return list(dict.fromkeys(psf for recipe in recipes for psf in psfs_of(recipe)))


def check_psf_file(path: PathLike, *, overwrite: bool, keep: Iterable[PathLike | None]) -> Path:
    """Return where ``--save-psf`` will write."""
    if not os.fspath(path).lower().endswith(".npy"):
        raise InputError(f"--save-psf {redact(os.fspath(path))} needs a name that ends in .npy.")
    return check_file(path, overwrite=overwrite, keep=keep)


def save_psf(target: Path, psfs: list) -> str:
    """Write the PSF if there is just one, and say what was done."""
    if len(psfs) != 1:
        why = "the channels or images have different ones" if psfs else "no one blur was found"
        return f"No PSF was saved to {target}, as {why}."
    content = io.BytesIO()
    np.save(content, np.array(psfs[0]))
    write_file(target, content.getvalue())
    return f"Saved the PSF to {target}."


def psf_pictures(recipe: Recipe) -> list[Json]:
    """Draw each PSF, with a dark rim. A square root brings out its faint parts."""
    pictures = []
    for psf in psfs_of(recipe):
        weights = np.array(psf).reshape(-1, *np.shape(psf)[-2:]).max(axis=0).clip(0)
        levels = np.rint(255 * np.sqrt(np.pad(weights, 2) / weights.max())).astype(np.uint8)
        size = " × ".join(map(str, levels.shape[::-1]))
        pictures.append({"picture": data_url(Image.fromarray(levels)), "size": size})
    return pictures
