"""What an `nr` section sends for a payload."""

from ofdmsim.link.nr.section import NrSection
from ofdmsim.link.transmitter import transmit
from ofdmsim.numerics.streams import Streams


def grid_of(section, payload, transmission=0):
    """(symbol, antenna port, allocated subcarrier), at the standard's scale."""
    built = NrSection.parse(section).build()
    coded = built.chain.encode(payload, transmission)
    frames = transmit(built.waveform, Streams(0, range(1)), coded[None, None], transmission)
    layers = frames.elements(built.waveform)[0][..., built.waveform.band]
    return built.precoder.matrix @ layers if built.precoder else layers
