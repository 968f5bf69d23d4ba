"""Results in memory, in HDF5 files, and as tables."""
