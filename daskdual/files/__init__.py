"""Places in a file system, guarded reads and writes there, and whether files have changed."""
