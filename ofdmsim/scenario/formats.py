"""From a point's settings to what is sent."""

from ofdmsim.scenario.schema import Settings
from ofdmsim.scenario.waveform_sections import build_waveform
from ofdmsim.standards.interface import Format


def build_format(settings: Settings) -> Format:
    return Format(build_waveform(settings.ofdm, settings.antennas, settings.frame, settings.users))
