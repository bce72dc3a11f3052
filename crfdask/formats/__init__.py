"""Readers, the Zarr store and exports. Nothing here knows the solver."""

from crfdask.formats.image import Image, open_image
from crfdask.formats.metadata import Metadata
from crfdask.formats.read.opening import open_source
from crfdask.formats.reader import DamagedInput
from crfdask.formats.source import Source, Window

__all__ = ["DamagedInput", "Image", "Metadata", "Source", "Window", "open_image", "open_source"]
