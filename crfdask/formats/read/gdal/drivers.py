"""Which of GDAL's drivers reads a file."""

from pathlib import Path

from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.formats.read.gdal.pixels import environment

# With these a small file could name a server to call.
_ONLINE = "WMS WMTS WCS HTTP EEDAI EEDA DAAS PLMOSAIC STACIT STACTA NGW OGCAPI GTI PostGISRaster"
_ONLINE += " KMLSUPEROVERLAY MRF"
# A URL's neighbours cannot be listed, so there only the name can tell.
_BY_SUFFIX = {".img": "HFA", ".dat": "ENVI", ".bil": "EHdr", ".asc": "AAIGrid", ".ppm": "PNM"}


def find_driver(path: str) -> str:
    """Return the driver that opens a file, or raise an error that says why none does."""
    import rasterio.drivers

    reason = ""
    with environment() as gdal:
        allowed = sorted(set(gdal.drivers()) - set(_ONLINE.split()))
        suffix = Path(location.name_of(path)).suffix.lower()
        if location.is_remote(path):
            named = _BY_SUFFIX.get(suffix) or rasterio.drivers.raster_driver_extensions().get(
                suffix[1:]
            )
            if named in allowed:
                return str(named)
        else:
            try:
                with rasterio.io.DatasetReader(path, driver=allowed) as opened:
                    return str(opened.driver)
            except rasterio.errors.RasterioError as error:
                if "not recognized" not in str(error):
                    reason = f" GDAL says: {' '.join(str(error).split()).rstrip('.')}."
    raise InputError(
        f"{location.redact(path)} is not an image in a format that crfdask reads.{reason} If it "
        "needs a header file, keep that beside it. Otherwise convert it to TIFF, OME-TIFF or Zarr."
    )
