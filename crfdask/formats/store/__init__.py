"""The Zarr store that a job writes."""
