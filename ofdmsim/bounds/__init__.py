"""Bounds, one file each. A file that sets `BOUND` is a bound of the file's name."""
