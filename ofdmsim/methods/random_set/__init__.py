"""Random sets, after Angelosante, Biglieri and Lops (2009): `kalman.py`, then `rbpf.py`."""
