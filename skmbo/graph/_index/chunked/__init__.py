"""Neighbour search over rows that stay in Dask chunks. Importing this imports Dask."""
