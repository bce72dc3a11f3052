"""The registry of readers. Each is ``open(path, size, how) -> Source``, imported when needed."""

_TIFF = rb"II[*+]\0|MM\0[*+]"
_DICOM = rb".{128}DICM"
_RAW_NAMES = ".3fr .arw .cr2 .dcr .dng .erf .fff .iiq .kdc .mef .mos .nef .nrw .pef .sr2 .srf .srw"

# By a pattern for the name of a file in the folder, or for its first bytes. The last one takes
# whatever is left.
FOLDER_READERS: dict[str | bytes, str] = {
    ".zarray": f"{__name__}.zarr.opening:open_zarr",  # Spares the patterns a million chunks.
    ".zgroup": f"{__name__}.zarr.opening:open_zarr",
    "zarr.json": f"{__name__}.zarr.opening:open_zarr",
    "hdr.adf": f"{__name__}.gdal.opening:open_gdal",
    "Slidedat.ini": f"{__name__}.mrxs:open_mrxs_folder",
    "attributes.json": f"{__name__}.foreign:refuse_n5",
    "stack*/*.ets": f"{__name__}.vsi:open_vsi_folder",
    "*.[dD][cC][mM]": f"{__name__}.dicom:open_dicom_folder",
    _DICOM: f"{__name__}.dicom:open_dicom_folder",
    "": f"{__name__}.zarr.opening:open_zarr",
}
# By the ends of names and the first bytes, for files that pass for another format or for none.
NAMED_READERS = {
    (".mrxs", b""): f"{__name__}.mrxs:open_mrxs",
    (".nd2", rb"\0\0\0\x0cjP  "): f"{__name__}.nd2:open_nd2",
    (".vsi", _TIFF): f"{__name__}.vsi:open_vsi",
    (_RAW_NAMES, _TIFF): f"{__name__}.foreign:open_camera_tiff",
    (".mrc .mrcs .st .ali .rec", rb"(...\0){3}.\0\0\0"): f"{__name__}.mrc:open_mrc",
}
# By a regular expression for a file's first bytes. The last one takes whatever is left.
SIGNATURE_BYTES = 2056
READERS = {
    rb"(?=%b)(%b)" % (_DICOM, _TIFF): f"{__name__}.dicom:open_tiff_or_dicom",
    _TIFF: f"{__name__}.tiff.opening:open_tiff",
    _DICOM: f"{__name__}.dicom:open_dicom",
    rb".{12}(.\0\0\0|\0\0\0.).{192}MAP[ \0]": f"{__name__}.mrc:open_mrc",
    rb"\x93NUMPY": f"{__name__}.npy:open_npy",
    rb"PK\x03\x04": f"{__name__}.zarr.opening:open_zarr",
    rb"\x89PNG": f"{__name__}.png:open_png",
    rb"\xff\xd8\xff": f"{__name__}.jpeg:open_jpeg",
    rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51": f"{__name__}.jpeg2000:open_jpeg2000",
    rb"RIFF....WEBP": f"{__name__}.pictures:open_webp",
    rb"BM": f"{__name__}.pictures:open_bmp",
    rb"GIF8[79]a": f"{__name__}.pictures:open_gif",
    rb"....ftyp(....){0,8}avi[fs]": f"{__name__}.avif:open_avif",
    rb"\0\0\0\x0cJXL |\xff\x0a": f"{__name__}.jpegxl:open_jpegxl",
    rb"ZISRAWFILE\0{6}": f"{__name__}.czi.opening:open_czi",
    rb"\xda\xce\xbe\x0a": f"{__name__}.nd2:open_nd2",
    rb"p\0\0\0.{4}\*.{4}<\0": f"{__name__}.lif:open_lif",
    rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n": f"{__name__}.hdf5.opening:open_hdf5",
    rb"SIMPLE  =": f"{__name__}.fits:open_fits",
    rb"": f"{__name__}.foreign:open_other",
}
