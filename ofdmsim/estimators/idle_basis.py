"""When the choice of a basis expansion has no effect."""

from ofdmsim.channel.model import Model
from ofdmsim.detectors.usage import NO_VARIATION, Idle
from ofdmsim.inference.expansion import BasisName


def idle_in_basis(name: BasisName, terms: int, model: Model) -> Idle:
    if terms == 1 and name in ("poly", "ce", "gce"):
        yield ("bem",), "with bem_size 1 it is a constant, as the default basis is"
    if not model.fading.doppler and name != "ce":  # an even number of exponentials lacks a constant
        yield ("bem", "bem_size"), NO_VARIATION
