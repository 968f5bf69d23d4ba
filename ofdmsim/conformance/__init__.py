"""3GPP's PUSCH requirements as a test of any receiver (docs/conformance.md)."""
