"""Building blocks on plain arrays. They are the ones that the simulator itself runs on.

| Name | |
|---|---|
| `polynomials`, `exponentials`, `eigenfunctions`, `project` | A BEM's bases, and a fit to one |
| `to_subcarriers`, `to_samples`, `delay_signatures` | The unitary DFT, and a path's response |
| `Gaussian`, `Information`, `predict`, `condition` | The Kalman step, in information form |
| `jakes_gains` | Rayleigh fading |
| `ldpc_chain` | The NR LDPC chain, from the CRC to the scrambler |
| `Constellation`, `demap` | Gray-mapped QAM, and its LLRs |
"""

import numpy as np

from ofdmsim.channel.fading import Correlation, Jakes, Links, Profile, Stretch
from ofdmsim.link.ldpc import TransportChain, chain_at_rate
from ofdmsim.link.ofdm import Constellation, delay_signatures, to_samples, to_subcarriers
from ofdmsim.numerics.arrays import ComplexArray, RealArray
from ofdmsim.numerics.bases import eigenfunctions, exponentials, polynomials, project
from ofdmsim.numerics.filtering import Gaussian, Information, condition, predict
from ofdmsim.numerics.streams import Streams
from ofdmsim.receiver.detectors.propagation import BandedSystem, posterior

__all__ = [
    "Constellation",
    "Gaussian",
    "Information",
    "condition",
    "delay_signatures",
    "demap",
    "eigenfunctions",
    "exponentials",
    "jakes_gains",
    "ldpc_chain",
    "polynomials",
    "predict",
    "project",
    "to_samples",
    "to_subcarriers",
]


def jakes_gains(doppler: float, steps: int, paths: int = 1, seed: int = 1) -> ComplexArray:
    """Independent gains (step, path) of unit power, correlated as J0(2 pi doppler lag).

    `doppler` is the maximum Doppler frequency times the length of a step.
    """
    links = Links(1, 1, 1, Profile(np.zeros(paths), np.ones(paths)), Correlation())
    drawn = Jakes(doppler).draw(links, Stretch(steps, 1, 0, 1, 1, steps), Streams(seed, [0]))
    return drawn.coefficients.reshape(steps, paths)


def ldpc_chain(rate: float, qam_symbols: int, bits_per_symbol: int) -> TransportChain:
    """The chain that fills so many QAM symbols, with the standard's block nearest to this rate.

    `encode` turns `payload_bits` bits into `coded_bits`, which are the QAM labels' bits, highest
    first. `decoder().decode(llrs)` gives `payload` and `crc_ok`.
    """
    return chain_at_rate(rate, qam_symbols, bits_per_symbol, 1)


def demap(
    received: ComplexArray,
    gain: ComplexArray | complex,
    noise_variance: RealArray | float,
    constellation: Constellation,
) -> RealArray:
    """The LLRs ln(P(0) / P(1)) of received = gain x + noise: (...) gives (..., bit)."""
    arrays = np.broadcast_arrays(received, gain, noise_variance)
    y, h, noise = (values.ravel() for values in arrays)
    channel, level = h.astype(np.complex64), noise.astype(np.float32)
    system = BandedSystem(
        channel.reshape(1, 1, 1, 1, -1), y.astype(np.complex64)[None, None], level[None]
    )
    priors = np.zeros((1, 1, len(y), constellation.bits), np.float32)
    found = posterior(system, priors, constellation, jointly=False, with_moments=False)
    return found.llrs.reshape(*arrays[0].shape, constellation.bits)
