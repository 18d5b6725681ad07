"""This package reads labelled arrays: AnnData, xarray and Zarr."""
