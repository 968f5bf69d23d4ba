"""The 5G NR uplink shared channel (PUSCH), without precoding."""
