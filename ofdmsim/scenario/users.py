"""`users.each`: every NR user's own settings, and the rules between users."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from operator import attrgetter
from typing import Any

from ofdmsim.channel.scene import UNNAMED
from ofdmsim.errors import SettingError, under
from ofdmsim.options import Options, require_label
from ofdmsim.scenario.cfo_section import CfoSection
from ofdmsim.scenario.channel_section import DOPPLER_KEYS, FILE_KEYS, KEYS_WITH_FILE, ChannelSection
from ofdmsim.scenario.schema import Settings
from ofdmsim.standards.nr.dmrs import known_elements
from ofdmsim.standards.nr.section import NrSection
from ofdmsim.standards.nr.shared_channel import SharedChannel

_SECTIONS: dict[str, type[Options]] = {
    "nr": NrSection,
    "channel": ChannelSection,
    "cfo": CfoSection,
}
# A user's key replaces the top level's other ways of saying the same.
_ALTERNATIVES = (DOPPLER_KEYS, ("value", "value_hz", "max"))
_SHARED = ("spacing_khz", "carrier_prbs", "start_symbol", "symbols", "slot", "harq_gap_slots")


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
