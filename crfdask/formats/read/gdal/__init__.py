"""Whatever GDAL reads."""
