"""Show what `restore` does to every real file, with no options.

    python -m benchmarks.gallery --images FOLDER --page OUT_FOLDER [NAME_SUBSTRING ...]

It writes ``index.html``, the contact sheets ``sheet-NN.png`` and ``results.json``. It uses only
crfdask's public names, so it also runs against another release.
"""

import argparse
import json
import math
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import jinja2
import numpy as np
from distributed import Client
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import crfdask

Json = dict[str, Any]

EXTRA_OPTIONS: dict[str, Json] = {
    "curtains_grains.jpg": {"stripes": "vertical"},
    "curtains_slanted.tif": {"stripes": "vertical"},
    "halftone.png": {"fix": ["screen", "noise"]},
    "film_rgbi.tif": {"fix": ["dust"]},
    "calcium.tif": {"along": "t"},
}
"""By file name, options of the step with which the file is shown a second time."""

FOLDERS = ("damaged", "instruments", "formats")
PANELS = ("before", "after", "removed")
_NOT_IMAGES = (".md", ".txt")
_DICOM_MARK, _DICOM_PREAMBLE = b"DICM", 128
_SIDE, _MOST_CHANNELS = 384, 3
_TAIL = 0.5  # The percentage of pixels that may lie beyond each end of a display range.
_BLOCK = 4  # Detail is judged on means of blocks, or the noisiest crop would win.
_NO_DATA = (0, 70, 110)
_GAP, _LINE, _FONT_SIZE, _MOST_LINES = 12, 18, 14, 24
_SHEET = (len(PANELS) * (_SIDE + _GAP) + _GAP, 1600)
# Starting worker processes for each file would take most of the time.
_IN_PROCESS = {
    "processes": False,
    "n_workers": 1,
    "memory_limit": 0,
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
}
_NO_PROFILER = {"distributed.worker.profile.enabled": False}  # It can deadlock Python 3.11.


def find_inputs(folder: Path) -> Iterator[Path]:
    """Yield the files under a folder, and the folders that are one image each."""
    for path in sorted(folder.glob("[!.]*")):
        if path.is_file():
            if path.suffix.lower() not in _NOT_IMAGES:
                yield path
        elif _is_one_image(path):
            yield path
        elif not _belongs_to_a_file(path):
            yield from find_inputs(path)


def _is_one_image(folder: Path) -> bool:
    """Tell whether it is a Zarr store, or mostly DICOM files as a slide's folder is."""
    files = [path for path in folder.iterdir() if path.is_file()]
    return folder.suffix == ".zarr" or 2 * sum(map(_is_dicom, files)) > len(files)


def _is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(_DICOM_PREAMBLE)
        return file.read(len(_DICOM_MARK)) == _DICOM_MARK


def _belongs_to_a_file(folder: Path) -> bool:
    """Tell whether it holds the pixels of a slide that is opened by the file beside it."""
    names = f"{folder.name}.mrxs", f"{folder.name[1:-1]}.vsi"
    return any(folder.with_name(name).is_file() for name in names)


@dataclass(frozen=True)
class _Pixels:
    """An image as (..., channel, row, column), with a mask of what holds data."""

    values: np.ndarray
    known: np.ndarray
    names: list[str]
    is_rgb: bool


def _load(path: str | Path, series: int | str | None = None) -> _Pixels:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The run has said all that there is to say of the file.
        image = crfdask.open_image(path, series=series)
    values, metadata = image.data.compute(scheduler="synchronous"), image.metadata
    known = np.isfinite(values)
    if metadata.nodata is not None:
        known &= values != metadata.nodata
    if image.masked is not None:
        known &= ~image.masked.compute(scheduler="synchronous")
    last = [image.channel_axis] * (image.channel_axis is not None)
    last += [image.axes.index(letter) for letter in "YX"]
    # OME-Zarr puts time first and depth last, whatever the input's order.
    lead = [axis for axis in range(values.ndim) if axis not in last]
    lead.sort(key=lambda axis: {"T": -1, "Z": 1}.get(image.axes[axis], 0))
    count = 1 if image.channel_axis is None else values.shape[image.channel_axis]
    planes = [values.shape[axis] for axis in lead if values.shape[axis] > 1]
    shape = (*planes, count, *(values.shape[axis] for axis in last[-2:]))
    is_rgb = metadata.color == "rgb" and count == 3
    names = list("RGB") if is_rgb else metadata.band_names
    names = [(n < len(names) and names[n]) or f"channel {n + 1}" for n in range(count)]
    values, known = (array.transpose(*lead, *last).reshape(shape) for array in (values, known))
    return _Pixels(values, known, names, is_rgb)


def _measure(before: _Pixels, after: np.ndarray) -> list[Json]:
    """Return each channel's change in light and the RMS removed, over all planes."""
    channels = []
    for channel, name in enumerate(before.names):
        light = lost = squares = count = 0.0
        for plane in np.ndindex(after.shape[:-3]):
            at = (*plane, channel)
            known = before.known[at] & np.isfinite(after[at])
            values = before.values[at][known].astype(float)
            removed = values - after[at][known]
            light, lost = light + values.sum(), lost + removed.sum()
            squares, count = squares + removed @ removed, count + values.size
        change = 100 * (0 - lost) / abs(light) if light else None
        rms = math.sqrt(squares / max(count, 1))
        channels.append({"name": name, "light_change_percent": change, "rms_removed": rms})
    return channels


def _busiest_crop(values: np.ndarray, known: np.ndarray) -> tuple[slice, slice]:
    """Return the rows and columns of a plane that show the most detail."""
    height, width = values.shape[-2:]
    if max(height, width) <= _SIDE or min(height, width) < _BLOCK:
        return slice(0, min(height, _SIDE)), slice(0, min(width, _SIDE))
    grey = np.where(known.all(axis=0), values.mean(axis=0, dtype=np.float32), np.nan)
    rows, columns = height // _BLOCK, width // _BLOCK
    blocks = grey[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK)
    means = blocks.mean(axis=(1, 3))
    steps = sum(
        np.abs(means - ndimage.shift(means, by, order=0, mode="nearest")) for by in np.eye(2)
    )
    size = [min(_SIDE // _BLOCK, length) for length in means.shape]
    # The root keeps one hard edge from outweighing a field of texture.
    detail = ndimage.uniform_filter(np.sqrt(np.nan_to_num(steps)), size)
    inside = detail[size[0] // 2 :, size[1] // 2 :][: rows - size[0] + 1, : columns - size[1] + 1]
    top, left = (_BLOCK * int(n) for n in np.unravel_index(inside.argmax(), inside.shape))
    return slice(top, min(top + _SIDE, height)), slice(left, min(left + _SIDE, width))


def _picture(values: np.ndarray, known: np.ndarray, low: float, high: float) -> Image.Image:
    shares = np.nan_to_num((values - low) / (high - low)).clip(0, 1)
    pixels = np.broadcast_to((255 * shares).round(), (3, *values.shape[1:]))
    pixels = np.where(known.any(axis=0)[..., None], np.moveaxis(pixels, 0, -1), _NO_DATA)
    zoom = _zoom(values.shape)
    return Image.fromarray(pixels.astype(np.uint8).repeat(zoom, 0).repeat(zoom, 1))


def _zoom(shape: Sequence[int]) -> int:
    return _SIDE // max(shape[-2:])


def _draw_row(before: np.ndarray, after: np.ndarray, known: np.ndarray, stem: Path) -> Json:
    """Save the three panels of one crop, and return their files and captions."""
    before, after = (np.where(known, values.astype(float), np.nan) for values in (before, after))
    removed = np.where(np.isfinite(after), before - after, 0)
    values = before[known] if known.any() else np.zeros(1)
    low, high = np.percentile(values, [_TAIL, 100 - _TAIL])
    if low == high:  # Nearly all pixels are alike, so the rare ones are the picture.
        low, high = values.min(), values.max() if np.ptp(values) else values.min() + 1
    sizes = np.abs(removed[known]) if known.any() else np.zeros(1)
    reach = np.percentile(sizes, 100 - _TAIL) or sizes.max()
    gain = f"±{reach:.3g}, amplified ×{(high - low) / (2 * reach):,.1f}" if reach else "nothing"
    shown = f"{low:.5g} to {high:.5g}"
    panels = zip(
        PANELS,
        (before, after, removed),
        ((low, high), (low, high), (-(reach or 1), reach or 1)),
        (shown, shown, gain),
        strict=True,
    )
    row = []
    for name, pixels, limits, caption in panels:
        file = f"{stem.name}-{name}.png"
        _picture(pixels, known, *limits).save(stem.with_name(file))
        row.append({"file": file, "caption": f"{name}: {caption}"})
    return {"panels": row}


def _show_image(source: Path, summary: Json, stem: Path) -> Json:
    """Measure and draw one restored image."""
    before, after = _load(source, summary["series"]), _load(summary["output"]).values
    after = after.reshape(before.values.shape)
    channels = _measure(before, after)
    plane = tuple(length // 2 for length in after.shape[:-3])
    if before.is_rgb:
        groups = {"RGB": [0, 1, 2]}.items()
    else:
        most_changed = np.argsort([-one["rms_removed"] for one in channels], kind="stable")
        groups = [(before.names[n], [n]) for n in sorted(most_changed[:_MOST_CHANNELS])]
    rows = []
    for number, (name, group) in enumerate(groups):
        arrays = [array[plane][group] for array in (before.values, after, before.known)]
        down, across = _busiest_crop(arrays[1], arrays[2])
        crops = [array[:, down, across] for array in arrays]
        place = [name, *[f"plane {', '.join(map(str, plane))}"] * bool(plane)]
        place.append(f"rows {down.start}:{down.stop}, columns {across.start}:{across.stop}")
        place.append(f"shown {_zoom(crops[0].shape)}:1")
        row = _draw_row(*crops, stem.with_name(f"{stem.name}-{number}"))
        rows.append({"place": "; ".join(place), **row})
    kind = f"{'×'.join(map(str, after.shape))} {before.values.dtype}"
    return {"kind": kind, "channels": channels, "rows": rows}


def _show_file(source: Path, options: Json, stem: Path, client: Client) -> Json:
    """Restore one file, and return all that the gallery shows of it."""
    entry: Json = {"options": options, "status": "finished", "error": None, "images": []}
    started = time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        steps = [{"operation": "restore", **options}]
        pipeline = {"input": str(source), "output": f"{scratch}/out.zarr", "steps": steps}
        try:
            (job,) = crfdask.run(pipeline, client=client)["jobs"]
            entry["seconds"] = round(time.monotonic() - started, 1)
            parts = job.get("parts", [job])
            # What concerns the whole file may be in none of its parts.
            told = {warning for part in parts for warning in part["warnings"]}
            parts[0]["warnings"] += [warning for warning in job["warnings"] if warning not in told]
            for number, part in enumerate(parts):
                said = {key: part[key] for key in ("series", "measured", "warnings")}
                entry["images"].append(said | {"kind": "", "channels": [], "rows": []})
                its_stem = stem.with_name(f"{stem.name}-{number}")
                entry["images"][-1] |= _show_image(source, part, its_stem)
        except crfdask.InputError as error:
            entry |= {"status": "failed" if entry["images"] else "refused", "error": str(error)}
        except Exception as error:  # A crash is a finding too, and the other files still count.
            entry |= {"status": "failed", "error": f"{type(error).__name__}: {error}"}
    return entry


def _title(entry: Json) -> str:
    options = ", ".join(f"{key}={value!r}" for key, value in entry["options"].items())
    return f"{entry['name']} with {options}" if options else entry["name"]


def _figures(channel: Json) -> str:
    change = channel["light_change_percent"]
    light = "no light" if change is None else f"light {change:+.3f} %"
    return f"{channel['name']}: {light}, RMS removed {channel['rms_removed']:.3g}"


def _lines(image: Json) -> list[tuple[str, str]]:
    """Return what is said of an image, each line with its colour."""
    series = "" if image["series"] is None else f"{image['series']}: "
    return [
        (series + image["kind"], "dimgray"),
        *((line, "black") for line in image["measured"]),
        *((f"Warning: {line}", "firebrick") for line in image["warnings"]),
        (" | ".join(map(_figures, image["channels"])), "darkgreen"),
    ]


def _font(name: str) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    try:
        return ImageFont.truetype(name, _FONT_SIZE)
    except OSError:  # Pillow's own lacks some signs, such as σ.
        return ImageFont.load_default(_FONT_SIZE)


def _strip(title: str, lines: list[tuple[str, str]], row: Json | None, page: Path) -> Image.Image:
    """Draw a title, some text and a row of panels, as wide as a sheet."""
    font, wrapped = _font("DejaVuSans.ttf"), []
    for text, colour in lines:
        wrapped.append(["", colour])
        for word in text.split():
            if font.getlength(wrapped[-1][0] + word) > _SHEET[0] - 2 * _GAP:
                wrapped.append(["    ", colour])
            wrapped[-1][0] += f"{word} "
    if len(wrapped) > _MOST_LINES:
        wrapped[_MOST_LINES:] = [["… index.html has the rest.", "dimgray"]]
    panels = row["panels"] if row else []
    pictures = [Image.open(page / panel["file"]) for panel in panels]
    top = _GAP + _LINE * (1 + len(wrapped))
    height = top + (_LINE + pictures[0].height if pictures else 0)
    strip = Image.new("RGB", (_SHEET[0], height), "white")
    pen = ImageDraw.Draw(strip)
    title = f"{title} — {row['place']}" if row else title
    pen.text((_GAP, _GAP), title, "black", _font("DejaVuSans-Bold.ttf"))
    for number, (text, colour) in enumerate(wrapped, 1):
        pen.text((_GAP, _GAP + _LINE * number), text, colour, font)
    for number, (panel, picture) in enumerate(zip(panels, pictures, strict=True)):
        left = _GAP + number * (_SIDE + _GAP)
        pen.text((left, top), panel["caption"], "dimgray", font)
        strip.paste(picture, (left, top + _LINE))
    return strip


def _strips(entries: Sequence[Json], page: Path) -> Iterator[Image.Image]:
    for entry in entries:
        for image in entry["images"]:
            for number, row in enumerate(image["rows"] or [None]):
                yield _strip(_title(entry), [] if number else _lines(image), row, page)
        if entry["error"]:
            message = f"{entry['status'].capitalize()}: {entry['error']}"
            yield _strip(_title(entry), [(message, "firebrick")], None, page)


def _write_sheets(entries: Sequence[Json], page: Path) -> None:
    for stale in page.glob("sheet-[0-9]*.png"):
        stale.unlink()
    sheet, number, top = Image.new("RGB", _SHEET, "white"), 1, 0
    for strip in _strips(entries, page):
        if top + strip.height > sheet.height:
            sheet.save(page / f"sheet-{number:02}.png")
            sheet, number, top = Image.new("RGB", _SHEET, "white"), number + 1, 0
        sheet.paste(strip, (0, top))
        top += strip.height
    sheet.save(page / f"sheet-{number:02}.png")


def _write_page(results: Json, page: Path) -> None:
    template = Path(__file__).with_name("gallery.html").read_text(encoding="utf-8")
    html = jinja2.Template(template, autoescape=True).render(**results, title=_title, lines=_lines)
    (page / "index.html").write_text(html, encoding="utf-8")
    (page / "results.json").write_text(json.dumps(results, indent=1), encoding="utf-8")


def make_gallery(images: Path, page: Path, wanted: Sequence[str] = (), threads: int = 1) -> Json:
    """Restore the files, and write the page, the contact sheets and ``results.json``.

    Parameters
    ----------
    images : Path
        The folder that holds `FOLDERS`.
    page : Path
        The folder to write to.
    wanted : sequence of str, optional
        Show only the files whose path within `images` has one of these in it.
    threads : int
        The number of tiles to restore at once.

    Returns
    -------
    dict
        What ``results.json`` holds.

    Raises
    ------
    crfdask.InputError
        If there is no file to show.
    """
    found = (path for folder in FOLDERS for path in find_inputs(images / folder))
    names = (path.relative_to(images).as_posix() for path in found)
    chosen = [name for name in names if not wanted or any(part in name for part in wanted)]
    if not chosen:
        raise crfdask.InputError(f"No file to show in {', '.join(FOLDERS)} under {images}.")
    page.mkdir(parents=True, exist_ok=True)
    entries: list[Json] = []
    with (
        dask.config.set(_NO_PROFILER),
        Client(**_IN_PROCESS, threads_per_worker=threads) as client,
    ):
        for name in chosen:
            extra = EXTRA_OPTIONS.get(Path(name).name)
            for options in [{}, extra] if extra else [{}]:
                shown = _show_file(images / name, options, page / f"{len(entries):03}", client)
                entries.append({"name": name, **shown})
                print(f"{_title(entries[-1])}: {shown['status']}", flush=True)
    results = {"version": crfdask.__version__, "entries": entries}
    _write_page(results, page)
    _write_sheets(entries, page)
    return results


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--images", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--page", type=Path, required=True, metavar="OUT_FOLDER")
    parser.add_argument("--threads", type=int, default=1, help="tiles to restore at once")
    parser.add_argument("wanted", nargs="*", metavar="NAME_SUBSTRING")
    given = parser.parse_args(arguments)
    try:
        make_gallery(given.images, given.page, given.wanted, given.threads)
    except crfdask.InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
