"""From a scenario's settings to its standard on the air."""

from ofdmsim.scenario.point import Point
from ofdmsim.standards.air import Air
from ofdmsim.standards.nr.air import NrAir
from ofdmsim.standards.nr.slots import Slots
from ofdmsim.standards.wifi.air import WifiAir


def air_of(point: Point, user: str | None = None) -> Air | None:
    """Of the user with that label, or else of the first."""
    settings, waveform = point.users[user or next(iter(point.users))], point.model.waveform
    if settings.nr:
        return NrAir(Slots(settings.nr.pusch, waveform.subcarriers, settings.ofdm.carrier_hz))
    return WifiAir(settings.wifi) if settings.wifi else None
