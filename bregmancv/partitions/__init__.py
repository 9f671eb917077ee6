"""Fits to a Dask frame, whose rows are met only as sums over its partitions."""
