"""From a scenario's settings to its standard on the air."""

from dataclasses import replace

from ofdmsim.scenario.point import Point
from ofdmsim.standards.air import Air
from ofdmsim.standards.nr.air import NrAir
from ofdmsim.standards.nr.slots import Slots
from ofdmsim.standards.wifi.air import WifiAir


def air_of(point: Point, user: str | None = None) -> Air | None:
    """Of the user with that label, or else of the first."""
    label = user or next(iter(point.users))
    settings, waveform = point.users[label], point.scene.sources[label].waveform
    if settings.nr:
        sent = replace(settings.nr.shared_channel, spreading=waveform.spreading)
        return NrAir(Slots(sent, waveform.subcarriers, settings.ofdm.carrier_hz))
    return WifiAir(settings.wifi) if settings.wifi else None
