"""Acquisition and tracking of gains that vary within a symbol, path by path."""
