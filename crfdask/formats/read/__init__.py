"""The registry of readers. Each is ``open(path, size, how) -> Source``, imported when needed."""

# By a pattern for a file in the folder. The last one takes whatever is left.
FOLDER_READERS = {
    ".zarray": f"{__name__}.zarr.opening:open_zarr",  # Spares the patterns a million chunks.
    "hdr.adf": f"{__name__}.gdal.opening:open_gdal",
    "Slidedat.ini": f"{__name__}.mrxs:open_mrxs_folder",
    "*.[dD][cC][mM]": f"{__name__}.dicom:open_dicom_folder",
    "": f"{__name__}.zarr.opening:open_zarr",
}
# By the end of the name and the first bytes, for files that pass for another format.
NAMED_READERS = {
    (".mrxs", b""): f"{__name__}.mrxs:open_mrxs",
    (".nd2", b"\0\0\0\x0cjP  "): f"{__name__}.nd2:open_nd2",
}
# By a regular expression for a file's first bytes. The last one takes whatever is left.
SIGNATURE_BYTES = 132
READERS = {
    rb"II[*+]\0|MM\0[*+]": f"{__name__}.tiff.opening:open_tiff",
    rb"\x93NUMPY": f"{__name__}.npy:open_npy",
    rb"PK\x03\x04": f"{__name__}.zarr.opening:open_zarr",
    rb"\x89PNG": f"{__name__}.png:open_png",
    rb"\xff\xd8\xff": f"{__name__}.jpeg:open_jpeg",
    rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51": f"{__name__}.jpeg2000:open_jpeg2000",
    rb"RIFF": f"{__name__}.pictures:open_webp",
    rb"BM": f"{__name__}.pictures:open_bmp",
    rb"GIF8[79]a": f"{__name__}.pictures:open_gif",
    rb".{128}DICM": f"{__name__}.dicom:open_dicom",
    rb"ZISRAWFILE\0{6}": f"{__name__}.czi.opening:open_czi",
    rb"\xda\xce\xbe\x0a": f"{__name__}.nd2:open_nd2",
    rb"p\0\0\0.{4}\*.{4}<\0": f"{__name__}.lif:open_lif",
    rb"": f"{__name__}.gdal.opening:open_gdal",
}
