"""Filters for several users' block-fading taps and offsets in an OFDMA uplink."""
