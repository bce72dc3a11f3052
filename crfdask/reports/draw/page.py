"""Fill a template. Every value is escaped, and the page may load nothing and run one script."""

import base64
import hashlib
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from crfdask._version import __version__
from crfdask.reports.files import write_file
from crfdask.reports.wording import printable


def write_page(target: Path, template: str, **values: Any) -> None:
    """Write one self-contained page."""
    folder = resources.files("crfdask.reports.draw") / "templates"
    style, script = ((folder / name).read_text("utf-8") for name in ("page.css", "page.js"))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("crfdask.reports.draw"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_printable,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template(template).render(
        style=Markup(style),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=__version__,
        **values,
    )
    write_file(target, page.encode())


def _printable(value: object) -> object:
    is_odd = type(value) is str and not value.isprintable()
    return printable(value) if is_odd else value
