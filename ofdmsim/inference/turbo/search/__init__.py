"""Offsets and first statistics, from the pilots alone."""
