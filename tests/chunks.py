"""Rows in chunks, for the tests of Dask input."""

import dask.array as da

from tests.data import digits

X, Y, TRUTH = digits(600)
UNEVEN = (0, 250, 1, 0, 3, 146, 200, 0)


def chunked(values, chunks=UNEVEN):
    return da.from_array(values, chunks=(chunks, -1))
