"""From a scenario's settings to its standard on the air."""

from dataclasses import replace

from ofdmsim.scenario.point import Point
from ofdmsim.scenario.users import nr_of
from ofdmsim.standards.air import Air
from ofdmsim.standards.nr.air import NrAir
from ofdmsim.standards.nr.slots import Slots
from ofdmsim.standards.wifi.air import WifiAir


def air_of(point: Point, user: str | None = None) -> Air | None:
    """It sends as the user with that label, or else as the first. It searches for all."""
    settings = point.settings
    if not settings.nr:
        return WifiAir(settings.wifi) if settings.wifi else None
    cell = {
        label: replace(nr_of(own).shared_channel, spreading=model.waveform.spreading)
        for (label, own), model in zip(point.users.items(), point.models, strict=True)
    }
    sent, size = cell[user or next(iter(cell))], point.model.waveform.subcarriers
    return NrAir(Slots(sent, size, settings.ofdm.carrier_hz), cell if settings.users.each else {})
