"""Uplink OFDMA, after Kim, Pun and Iltis (2010): `model.py`, then `filters.py`."""
