"""The shared channels of 5G NR: the PUSCH on the uplink, and the PDSCH on the downlink."""
