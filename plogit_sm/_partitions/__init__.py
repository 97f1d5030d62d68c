"""Sums over people, whether the data are in memory or in the partitions of a Dask frame.

The rest of the package needs only `collection`: it maps a function over the partitions, and adds up
the results. `frames` turns a user's data into such partitions, and `tables` several tables of the
same people. `likelihood`, `quantiles` and `transforms` are the three computations that take more
than a single sum. The other modules run a pass on Dask.

See "Partitions" in docs/contributing.md.
"""
