"""Ensembles on disk, as Zarr. docs/large-runs.md gives the format.

The root `zarr.json` is the only commit point. It is replaced in one rename, after everything that
it refers to is written, and the shapes in its consolidated metadata end at the last finished
replica. Neither `load` nor xarray can therefore see a half-written batch.
"""
