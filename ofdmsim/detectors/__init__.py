"""Detectors, one file each. A file that sets `DETECTOR` is a detector of the file's name."""
