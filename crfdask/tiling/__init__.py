"""Halos, the tile grid, the sample, and the one `map_overlap` call. It knows no file formats."""
