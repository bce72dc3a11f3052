"""The registry of readers. Each is ``open(path, size, how) -> Source``, imported when needed."""

# By a file in the folder. The last one takes whatever is left.
FOLDER_READERS = {
    "hdr.adf": f"{__name__}.gdal.opening:open_gdal",
    "": f"{__name__}.zarr.opening:open_zarr",
}
# By the first bytes of a file. The last one takes whatever is left.
READERS = {
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): f"{__name__}.tiff.opening:open_tiff",
    (b"\x93NUMPY",): f"{__name__}.npy:open_npy",
    (b"PK\x03\x04",): f"{__name__}.zarr.opening:open_zarr",
    (b"\x89PNG",): f"{__name__}.png:open_png",
    (b"\xff\xd8\xff",): f"{__name__}.jpeg:open_jpeg",
    (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"): f"{__name__}.jpeg2000:open_jpeg2000",
    (b"RIFF",): f"{__name__}.pictures:open_webp",
    (b"BM",): f"{__name__}.pictures:open_bmp",
    (b"GIF87a", b"GIF89a"): f"{__name__}.pictures:open_gif",
    (b"",): f"{__name__}.gdal.opening:open_gdal",
}
