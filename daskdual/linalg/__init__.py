"""NumPy and LAPACK kernels. Nothing here knows of chunks or schedulers."""
