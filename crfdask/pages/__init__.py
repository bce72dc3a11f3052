"""Show an image, its noise and its restoration: in words, and in self-contained web pages."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from crfdask.pages.files import check_page
    from crfdask.pages.inspection import inspect_image
    from crfdask.pages.preview import write_preview
    from crfdask.pages.report import write_report

__all__ = ["check_page", "inspect_image", "write_preview", "write_report"]

# Imported on first use, so that the command line starts without Dask and Numba.
_HOMES = {
    "check_page": "files",
    "inspect_image": "inspection",
    "write_preview": "preview",
    "write_report": "report",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
