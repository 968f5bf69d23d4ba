"""IEEE 802.11a, g and p: the OFDM physical layer of clause 17 of 802.11-2020."""
