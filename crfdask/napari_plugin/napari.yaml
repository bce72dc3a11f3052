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
      # crfdask knows a file by its content, and many of GDAL's formats have no fixed suffix.
      filename_patterns: ["*"]
  widgets:
    - command: crfdask.panel
      display_name: Restore
