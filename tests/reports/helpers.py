"""Small images, the command line in this process, and a reader of pages that is not a browser."""

import base64
import io
import re
from html.parser import HTMLParser

import numpy as np
import rasterio
from click.testing import CliRunner
from PIL import Image

from crfdask.cli import cli

HOSTILE = """<img src=x onerror="window.hacked=1">&amp; '$(touch pwned)' {{7*7}} é"""


def scene(height, width):
    """Return waves and squares in about 40..215."""
    y, x = np.mgrid[:height, :width]
    return 128 + 50 * np.sin(x / 9) * np.cos(y / 13) + 35 * np.sign(np.sin(x / 21) * np.sin(y / 17))


def noisy(height, width, sigma=10, seed=0):
    noise = np.random.default_rng(seed).normal(0, sigma, (height, width))
    return np.rint(scene(height, width) + noise).clip(1, 255).astype(np.uint8)


def save_png(path, pixels):
    Image.fromarray(pixels).save(path, "PNG")
    return path


def save_geotiff(path, bands, names=None, **profile):
    count, height, width = bands.shape
    profile |= {"crs": "EPSG:32618", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
    size = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    with rasterio.open(path, "w", driver="GTiff", **size, **profile) as file:
        file.write(bands)
        if names:
            file.descriptions = names
    return path


def crfdask(*arguments, status=0):
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


class Page(HTMLParser):
    """The elements of a page, each as its attributes with its "tag" and "text"."""

    def __init__(self, path):
        super().__init__()
        self.elements = []
        self.source = path.read_text("utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attrs):
        self.elements.append({**dict(attrs), "tag": tag, "text": ""})

    def handle_data(self, data):
        if self.elements:
            self.elements[-1]["text"] += data

    def all(self, **wanted):
        return [e for e in self.elements if all(e.get(k) == v for k, v in wanted.items())]

    def texts(self, tag):
        return [element["text"].strip() for element in self.all(tag=tag)]

    def rows(self):
        return dict(zip(self.texts("dt"), self.texts("dd"), strict=True))

    def pictures(self, alt, when=None):
        found = self.all(alt=alt) if when is None else self.all(alt=alt, **{"data-when": when})
        data = (base64.b64decode(element["src"].partition(",")[2]) for element in found)
        return [np.asarray(Image.open(io.BytesIO(item))) for item in data]

    def crop_spans(self):
        """Return the rows and columns that each crop's caption names."""
        found = re.findall(r"rows ([\d,]+)–([\d,]+), columns ([\d,]+)–([\d,]+)", self.source)
        numbers = [[int(number.replace(",", "")) for number in crop] for crop in found]
        return [(slice(a, b + 1), slice(c, d + 1)) for a, b, c, d in numbers]
