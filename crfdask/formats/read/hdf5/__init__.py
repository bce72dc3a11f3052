"""HDF5, with the conventions of Imaris, NeXus and ilastik."""
