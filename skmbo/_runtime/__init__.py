"""What all layers run on: threads, compiled kernels, Dask, progress and warnings."""
