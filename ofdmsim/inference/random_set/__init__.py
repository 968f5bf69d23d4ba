"""Particle filters over which paths are live."""
