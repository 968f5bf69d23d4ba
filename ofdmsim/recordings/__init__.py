"""Recorded samples: SigMF, WAV, array, text and raw files, read a stretch at a time."""
