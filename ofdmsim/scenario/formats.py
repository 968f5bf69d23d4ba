"""From a point's settings to what is sent: one of our own grids, or a standard's."""

from dataclasses import replace
from typing import Any

from ofdmsim.arrays import BoolArray
from ofdmsim.coding.transport_block import chain_at_rate
from ofdmsim.errors import SettingError, under
from ofdmsim.scenario.schema import Settings
from ofdmsim.scenario.spreading_section import build_spreading
from ofdmsim.scenario.waveform_sections import build_waveform
from ofdmsim.standards.interface import Format
from ofdmsim.waveform.constellation import BITS
from ofdmsim.waveform.grid import Pattern

# A standard sets all other keys of these sections.
_FREE_KEYS = {
    "ofdm": ("subcarriers", "carrier_hz", "spreading"),
    "antennas": ("rx", "rx_array", "tx_array"),
    "frame": ("warmup_symbols",),
    "users": ("powers_db", "each"),
}


def build_format(settings: Settings, known: BoolArray | None = None) -> Format:
    """`known` (symbol, stream, position) replaces the frame's pilots, unless a standard's apply."""
    if name := settings.standard:
        given = "subcarriers" in settings.ofdm.model_fields_set
        with under(name):
            sent: Format = getattr(settings, name).build(
                settings.ofdm.subcarriers if given else None
            )
        _refuse_contradictions(settings, name, sent)
        return _with_spreading(sent, settings)
    waveform = build_waveform(settings.ofdm, settings.antennas, settings.frame, settings.users)
    if known is not None and (known != waveform.known).any() and not waveform.embedded_pilot:
        waveform = waveform.with_pattern(Pattern(known))
    if settings.code is None:
        return Format(waveform)
    if not waveform.data_cells:
        raise SettingError("the frame has no data resource elements to carry it", "code")
    with under("code"):
        sizes = waveform.data_cells, waveform.constellation.bits, waveform.user_tx
        return Format(waveform, chain_at_rate(settings.code.rate, *sizes))


def _with_spreading(sent: Format, settings: Settings) -> Format:
    """A standard's grid and code can carry any waveform."""
    if (spreading := build_spreading(settings.ofdm.spreading)) is None:
        return sent
    if settings.wifi:
        raise SettingError(
            "802.11 has no spreading; use `nr` or a grid of your own", "ofdm", "spreading"
        )
    if sent.waveform.spreading:
        raise SettingError("nr.transform_precoding sets it; remove one", "ofdm", "spreading")
    return replace(sent, waveform=replace(sent.waveform, spreading=spreading))


def without_implied(data: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """Dumped settings, less the keys that their standard sets."""
    if not settings.standard:
        return data
    kept = {
        section: {key: value for key, value in data[section].items() if key in free}
        for section, free in _FREE_KEYS.items()
    }
    if "subcarriers" not in settings.ofdm.model_fields_set:
        del kept["ofdm"]["subcarriers"]
    return data | kept


def _refuse_contradictions(settings: Settings, name: str, sent: Format) -> None:
    waveform = sent.waveform
    modulation = next(key for key, bits in BITS.items() if bits == waveform.constellation.bits)
    implied: dict[str, dict[str, Any]] = {
        "ofdm": {
            "subcarriers": waveform.subcarriers,
            "cyclic_prefix": waveform.cyclic_prefix,
            "sample_rate_hz": waveform.sample_rate_hz,
            "modulation": modulation,
            "guard_subcarriers": list(waveform.guard),
            "null_dc": waveform.null_dc,
        },
        "antennas": {"tx": sent.antennas},
        "frame": {"symbols": waveform.symbols, "training_symbols": waveform.training_symbols},
        "users": {"count": 1, "subcarriers": waveform.user_subcarriers},
    }
    if settings.antennas.tx_array and settings.antennas.tx != sent.antennas:
        raise SettingError(
            f"has {settings.antennas.tx} antenna(s), but `{name}` sends from {sent.antennas}",
            "antennas",
            "tx_array",
        )
    for section, values in implied.items():
        own = getattr(settings, section)
        for key in (key for key in type(own).model_fields if key in own.model_fields_set):
            value = getattr(own, key)
            if key in values and value not in (None, values[key]):
                raise SettingError(
                    f"{value} contradicts `{name}`, which makes it {values[key]}; remove it",
                    section,
                    key,
                )
            if value is not None and key not in (*values, *_FREE_KEYS[section]):
                raise SettingError(f"`{name}` lays out the grid itself; remove it", section, key)
    if settings.frame.warmup_symbols >= waveform.symbols:
        raise SettingError(
            f"leaves none of the {waveform.symbols} symbols to average", "frame", "warmup_symbols"
        )
