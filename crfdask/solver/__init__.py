"""The restoration method, on arrays in memory. It knows neither files nor Dask."""
