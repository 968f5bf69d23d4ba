"""Recordings: reading and writing them, finding their frames, and decoding those."""
