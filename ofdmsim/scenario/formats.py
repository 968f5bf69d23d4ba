"""From a point's settings to what is sent: one of our own grids, or a standard's.

`settings_by_user` gives each user the settings that it would have alone, and `build_formats` what
it sends.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from ofdmsim.channel.oscillator import CfoSection
from ofdmsim.channel.scene import UNNAMED
from ofdmsim.channel.section import DOPPLER_KEYS, FILE_KEYS, KEYS_WITH_FILE, ChannelSection
from ofdmsim.errors import InapplicableError, SettingError, under
from ofdmsim.link.grid import Pattern, Waveform, usable_subcarriers
from ofdmsim.link.ldpc import chain_at_rate
from ofdmsim.link.nr.section import NrSection
from ofdmsim.link.nr.shared_channel import SharedChannel, known_elements
from ofdmsim.link.ofdm import BITS, Constellation
from ofdmsim.link.pilot_design import with_levels, with_plug_in
from ofdmsim.link.sections import DEFAULT_PILOT_SPACING, FrameSection, build_spreading
from ofdmsim.link.transmitter import Format
from ofdmsim.methods.registry import PILOTS
from ofdmsim.numerics.arrays import BoolArray
from ofdmsim.options import Options, require_label
from ofdmsim.scenario.memory import require_frame_memory
from ofdmsim.scenario.schema import Settings

# A standard sets all other keys of these sections.
_FREE_KEYS = {
    "ofdm": ("subcarriers", "carrier_hz", "spreading"),
    "antennas": ("rx", "rx_array", "tx_array"),
    "frame": ("warmup_symbols", "superimposed"),
    "users": ("powers_db", "each"),
}
_SECTIONS: dict[str, type[Options]] = {
    "nr": NrSection,
    "channel": ChannelSection,
    "cfo": CfoSection,
}
# A user's key replaces the top level's other ways of saying the same.
_ALTERNATIVES = (DOPPLER_KEYS, ("value", "value_hz", "max"))
_SHARED = ("spacing_khz", "carrier_prbs", "start_symbol", "symbols", "slot", "harq_gap_slots")


def build_formats(
    users: Mapping[str, Settings], known: BoolArray | None, folder: Path | None
) -> dict[str, Format]:
    """Each user's format, with pilots for as many transmissions as any of them may make."""
    formats = {}
    for label, own in users.items():
        with under(*key_of(label)):
            formats[label] = build_format(own, known, folder)
    most = max(len(sent.starts) for sent in formats.values())
    for label, own in users.items():
        if len(formats[label].starts) < most:
            nr = nr_of(own).model_copy(update={"transmissions": most})
            formats[label] = build_format(own.model_copy(update={"nr": nr}))
    return formats


def build_format(
    settings: Settings, known: BoolArray | None = None, folder: Path | None = None
) -> Format:
    """`known` (symbol, stream, position) replaces the frame's pilots, unless a standard's apply."""
    if name := settings.standard:
        size = (
            settings.ofdm.subcarriers if "subcarriers" in settings.ofdm.model_fields_set else None
        )
        if share := settings.frame.superimposed:
            return _with_spreading(_without_dmrs(settings, size, share), settings)
        with under(name):
            sent = settings.wifi.build(size) if settings.wifi else _nr_format(settings, size)
        _refuse_contradictions(settings, name, sent)
        return _with_spreading(sent, settings)
    waveform = _with_pilot_design(_build_waveform(settings), settings.frame, folder)
    is_fixed = waveform.embedded_pilot or waveform.design
    if known is not None and (known != waveform.known).any() and not is_fixed:
        waveform = waveform.with_pattern(Pattern(known))
    if settings.code is None:
        return Format(waveform)
    if not waveform.data_cells:
        raise SettingError("the frame has no data resource elements to carry it", "code")
    with under("code"):
        sizes = waveform.data_cells, waveform.constellation.bits, waveform.user_tx
        return Format(waveform, chain_at_rate(settings.code.rate, *sizes))


def _build_waveform(settings: Settings) -> Waveform:
    ofdm, antennas, frame, users = settings.ofdm, settings.antennas, settings.frame, settings.users
    below, above = ofdm.guard_subcarriers or (0, 0)
    width = len(usable_subcarriers(ofdm.subcarriers, (below, above), bool(ofdm.null_dc)))
    if not width:
        raise SettingError(
            f"leaves none of the {ofdm.subcarriers} subcarriers", "ofdm", "guard_subcarriers"
        )
    own = users.subcarriers or max(1, width // users.count)
    if users.count * own > width:
        usable = "" if width == ofdm.subcarriers else f", of which {width} are usable"
        raise SettingError(
            f"{users.count} user(s) with {own} subcarrier(s) each need {users.count * own}, but "
            f"ofdm.subcarriers is {ofdm.subcarriers}{usable}",
            "users",
            "subcarriers" if users.subcarriers else "count",
        )
    has_comb = frame.pilot_spacing or frame.pilot_symbols or not frame.superimposed
    if frame.pilots is None and not has_comb:
        pilots = np.arange(0)
    elif frame.pilots is None:
        pilots = np.arange(0, own, min(own, frame.pilot_spacing or DEFAULT_PILOT_SPACING))
    elif frame.pilots <= own:
        pilots = np.arange(frame.pilots) * own // max(1, frame.pilots)
    else:
        raise SettingError(f"{frame.pilots} is more than the {own} subcarriers", "frame", "pilots")
    waveform = Waveform(
        subcarriers=ofdm.subcarriers,
        cyclic_prefix=ofdm.cyclic_prefix,
        sample_rate_hz=ofdm.sample_rate_hz,
        constellation=Constellation(BITS[ofdm.modulation]),
        symbols=frame.symbols,
        training_symbols=frame.training_symbols,
        pilot_positions=tuple(pilots.tolist()),
        pilot_sequence=frame.pilot_sequence,
        users=users.count,
        user_tx=antennas.tx,
        user_subcarriers=own,
        assignment=users.assignment,
        guard=(below, above),
        null_dc=bool(ofdm.null_dc),
        pilot_symbols=tuple(sorted(frame.pilot_symbols)) if frame.pilot_symbols else None,
        pilot_shift=frame.pilot_shift or 0,
        spreading=build_spreading(ofdm.spreading),
    )
    require_frame_memory(waveform, antennas.rx)
    with under("frame", "embedded_pilot"):
        return frame.embedded_pilot.embed_in(waveform) if frame.embedded_pilot else waveform


def _with_pilot_design(waveform: Waveform, frame: FrameSection, folder: Path | None) -> Waveform:
    if frame.pilots_from:
        with under("frame", "pilots_from"):
            kind = PILOTS.find(frame.pilots_from, folder)
        with under("frame", "pilot_options"):
            pilots = kind.parse(frame.pilot_options or {})
        with under("frame", "pilots_from"):
            return with_plug_in(waveform, pilots, frame.pilots_from)
    if frame.pilot_boost_db or frame.superimposed:
        return with_levels(waveform, frame.pilot_boost_db or 0, frame.superimposed or 0)
    return waveform


def _nr_format(settings: Settings, size: int | None, with_dmrs: bool = True) -> Format:
    nr = nr_of(settings)
    return nr.build(size, settings.drive.horizon(nr) if settings.drive else None, with_dmrs)


def _without_dmrs(settings: Settings, size: int | None, share: float) -> Format:
    """An NR slot in which superimposed pilots take the place of the DM-RS."""
    if not settings.nr or settings.users.each:
        raise SettingError(
            "needs a grid of your own, or `nr` with one user", "frame", "superimposed"
        )
    if settings.nr.ptrs:
        raise SettingError("superimposed pilots replace it; remove this key", "nr", "ptrs")
    if settings.nr.dmrs.additional_position is not None:
        said = "superimposed pilots replace the DM-RS; remove this key"
        raise InapplicableError(said, "nr", "dmrs", "additional_position")
    with under("nr"):
        sent = _nr_format(settings, size, with_dmrs=False)
    _refuse_contradictions(settings, "nr", sent)
    waveform = sent.waveform.with_pattern(Pattern(sent.waveform.known))
    return replace(sent, waveform=with_levels(waveform, 0, share))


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


# ---- `users.each`: every NR user's own settings, and the rules between users.


def settings_by_user(settings: Settings) -> dict[str, Settings]:
    """Each user's settings, as if it were alone in the carrier.

    They come sorted by label, so that no figure depends on the order in which they are written.
    """
    if not (each := settings.users.each):
        return {UNNAMED: settings}
    for key in ("ebn0_db", "users.powers_db"):
        if attrgetter(key)(settings) is not None:
            raise SettingError(
                "does not fit users.each; give snr_db, and each user's power_db", *key.split(".")
            )
    if settings.nr is None:
        raise SettingError("needs an `nr` section at the top level", "users", "each")
    users, channels = {}, {}
    for label, user in each.items():
        with under("users", "each", label):
            require_label(label)
            sections = {}
            for name, kind in _SECTIONS.items():
                if (own := getattr(user, name)) is not None:
                    with under(name):
                        sections[name] = kind.parse(_laid_over(getattr(settings, name), own))
            users[label] = settings.model_copy(update=sections)
            with under("nr"):
                if users[label].is_downlink:
                    raise SettingError(
                        "the downlink has one transmitter; remove users.each, and use "
                        "interferers for other cells",
                        "link",
                    )
                channels[label] = nr_of(users[label]).shared_channel
                if channels[label].repetitions > 1:
                    raise SettingError("needs a slot of its own; remove users.each", "repetitions")
    width = max(sent.carrier_prbs for sent in channels.values())
    for label, own in users.items():
        if (nr := nr_of(own)).carrier_prbs is None:
            users[label] = own.model_copy(
                update={"nr": nr.model_copy(update={"carrier_prbs": width})}
            )
            channels[label] = replace(channels[label], carrier_prbs=width)
    for (rival, theirs), (label, ours) in combinations(channels.items(), 2):
        with under("users", "each", label, "nr"):
            _require_coexistence(ours, theirs, rival)
    return dict(sorted(users.items()))


def nr_of(settings: Settings) -> NrSection:
    assert settings.nr is not None
    return settings.nr


def _laid_over(section: Options | None, own: dict[str, Any]) -> dict[str, Any]:
    """A top-level section with a user's own keys applied, less the keys that those displace."""
    shared = section.model_dump(exclude_none=True, exclude_defaults=True) if section else {}
    if own.get("file"):  # which replaces a profile and its fading
        shared = {k: v for k, v in shared.items() if k in KEYS_WITH_FILE}
    elif own.keys() & {"profile", "fading"}:
        shared = {key: value for key, value in shared.items() if key not in FILE_KEYS}
    if "train" not in (shared.get("fading"), own.get("fading")):  # which needs two Doppler keys
        for keys in _ALTERNATIVES:
            if own.keys() & set(keys):
                shared = {key: value for key, value in shared.items() if key not in keys}
    return _merged(shared, own)


def _merged(shared: dict[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """None removes a key. A table of paths is replaced whole."""
    merged = shared | dict(own)
    for key, value in own.items():
        if key != "profile" and isinstance(value, dict) and isinstance(shared.get(key), dict):
            merged[key] = _merged(shared[key], value)
    return {key: value for key, value in merged.items() if value is not None}


def _require_coexistence(ours: SharedChannel, theirs: SharedChannel, rival: str) -> None:
    for key in _SHARED:
        own, other = (getattr(p if hasattr(p, key) else p.allocation, key) for p in (ours, theirs))
        if own != other:
            raise SettingError(f"is {own}, but {other} for '{rival}'; all users share it", key)
    a, b = ours.allocation, theirs.allocation
    first, stop = max(a.first_prb, b.first_prb), min(a.first_prb + a.prbs, b.first_prb + b.prbs)
    if first >= stop:
        return
    shared = f"PRBs {first} to {stop - 1}, which it shares with '{rival}'"
    one, other = (known_elements(p.dmrs, replace(a, prbs=1))[:, 0] for p in (ours, theirs))
    if (one != other).any() or ours.dmrs.type != theirs.dmrs.type:
        raise SettingError(
            f"its DM-RS pattern differs on {shared}; give both the same type, length, positions "
            "and cdm_groups_without_data",
            "dmrs",
        )
    if ours.ptrs or theirs.ptrs:
        raise SettingError(f"the standard has no PT-RS on {shared}", "ptrs")
    if ours.spreading != theirs.spreading:
        raise SettingError(
            f"its waveform differs on {shared}; users are detected together only if both or "
            "neither have transform precoding, and likewise pi/2-BPSK",
            "transform_precoding",
        )
    alike = (ours.dmrs.n_id, ours.dmrs.n_scid) == (theirs.dmrs.n_id, theirs.dmrs.n_scid)
    if alike and (ports := sorted({*ours.dmrs.ports} & {*theirs.dmrs.ports})):
        raise SettingError(
            f"port {ports[0]} collides on {shared}; choose other ports, or another first_prb",
            "dmrs",
            "ports",
        )


def key_of(label: str) -> tuple[str, ...]:
    return () if label == UNNAMED else ("users", "each", label)
