"""Recorded samples: SigMF and raw files, read a stretch at a time."""
