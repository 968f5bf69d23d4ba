"""From a scenario's settings to its standard on the air."""

from ofdmsim.scenario.point import Point
from ofdmsim.standards.air import Air
from ofdmsim.standards.nr.air import NrAir
from ofdmsim.standards.nr.slots import Slots
from ofdmsim.standards.wifi.air import WifiAir


def air_of(point: Point) -> Air | None:
    settings = point.settings
    if settings.nr:
        size = point.model.waveform.subcarriers
        return NrAir(Slots(settings.nr.pusch, size, settings.ofdm.carrier_hz))
    return WifiAir(settings.wifi) if settings.wifi else None
