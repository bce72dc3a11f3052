name: crfdask
display_name: crfdask
categories: [Image Processing, IO]
contributions:
  commands:
    - id: crfdask.read
      title: Open an image lazily
      python_name: crfdask.napari_plugin.reader:get_reader
    - id: crfdask.panel
      title: Restore an image
      python_name: crfdask.napari_plugin.panel:Panel
  readers:
    - command: crfdask.read
      accepts_directories: true
      # Not "*", or napari would ask which reader to use for every table and script.
      filename_patterns: [
        "*.tif", "*.tiff", "*.btf", "*.tf8", "*.svs", "*.ndpi", "*.scn", "*.bif", "*.qptiff",
        "*.mrxs", "*.dcm", "*.czi", "*.nd2", "*.lif", "*.lsm", "*.zarr", "*.zip", "*.npy",
        "*.png", "*.jpg", "*.jpeg", "*.jp2", "*.j2k", "*.webp", "*.bmp", "*.gif", "*.vrt",
        "*.img", "*.dat", "*.bsq", "*.bil", "*.bip", "*.asc", "*.nc", "*.gpkg", "*.ntf",
        "*.vsi", "*.h5", "*.hdf5", "*.ims", "*.nxs", "*.mrc", "*.mrcs", "*.rec", "*.st", "*.map",
        "*.fits", "*.fit", "*.fts", "*.fz", "*.avif", "*.jxl",
      ]
  widgets:
    - command: crfdask.panel
      display_name: Restore
