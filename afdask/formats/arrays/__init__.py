"""Labelled arrays: AnnData, xarray and Zarr."""
