"""Detectors, their soft output, and their compiled loops."""
