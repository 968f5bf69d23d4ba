"""Coded bits through plain noise."""

import numpy as np


def payload_of(chain, generator):
    return generator.integers(2, size=chain.payload_bits, dtype=np.uint8)


def through_noise(coded, snr_db, generator):
    """The exact LLRs of QPSK at this Es/N0."""
    snr = 10 ** (snr_db / 10)
    return 2 * snr * (1.0 - 2.0 * coded + generator.normal(size=len(coded)) / np.sqrt(snr))


def blocks(chain, snr_db, count, seed=0):
    """Payloads, and the LLRs of their first transmission."""
    generator = np.random.default_rng(seed)
    for _ in range(count):
        payload = payload_of(chain, generator)
        yield payload, through_noise(chain.encode(payload), snr_db, generator)


def delivered(decoded, payload):
    return decoded.crc_ok and np.array_equal(decoded.payload, payload)
