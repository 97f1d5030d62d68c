"""Runs the package's own code on each partition of a Dask data frame."""
