"""From a point's settings to its scene: what is sent, the users, the interferers and the radios.

`settings_by_user` gives each user the settings that it would have alone, `build_formats` what it
sends, and `build_scene` the rest. A scene is refused if one trial would not fit in memory.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from ofdmsim.channel.fading import BirthDeath, GaussMarkov, Profile, fading_terms
from ofdmsim.channel.files.containers import RX, TIME, TX
from ofdmsim.channel.files.replay import Dealing, Replay
from ofdmsim.channel.interferers import OtherCell
from ofdmsim.channel.model import Model, noise_variance
from ofdmsim.channel.multipath import Multipath
from ofdmsim.channel.oscillator import CfoSection, Oscillator, build_oscillator
from ofdmsim.channel.radio import RadioSection, RxSection, TxSection
from ofdmsim.channel.scene import UNNAMED, Scene, receiver_distortions
from ofdmsim.channel.section import (
    DOPPLER_KEYS,
    FILE_KEYS,
    KEYS_WITH_FILE,
    ChannelSection,
    Surroundings,
    build_channel,
)
from ofdmsim.channel.source import Source
from ofdmsim.channel.train import Train
from ofdmsim.errors import InapplicableError, Key, SettingError, under
from ofdmsim.link.grid import Pattern, Waveform, usable_subcarriers
from ofdmsim.link.ldpc import chain_at_rate
from ofdmsim.link.nr.section import NrSection
from ofdmsim.link.nr.shared_channel import (
    PRB_SUBCARRIERS,
    SLOT_SYMBOLS,
    SharedChannel,
    known_elements,
)
from ofdmsim.link.ofdm import BITS, Beams, Constellation, Precoder
from ofdmsim.link.pilot_design import with_levels, with_plug_in
from ofdmsim.link.sections import DEFAULT_PILOT_SPACING, FrameSection, build_spreading
from ofdmsim.link.transmitter import Format
from ofdmsim.methods.registry import PILOTS
from ofdmsim.numerics.arrays import COMPLEX_BYTES, BoolArray, RealArray
from ofdmsim.options import Options, require_label
from ofdmsim.scenario.schema import Settings

MAX_TRIAL_BYTES = 8e9
_GRIDS_OF_INTERFERER = 4  # arrays kept for genies, each as large as the received samples
# Arrays as large as one antenna's grid, counted from the measured peaks of the detectors.
_GRIDS_OF_STREAM, _GRIDS_OF_MESSAGES, _BANDED_DIAGONALS = 5, 4, 5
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


def build_scene(
    settings: Settings,
    users: Mapping[str, Settings],
    formats: Mapping[str, Format],
    folder: Path | None,
) -> Scene:
    radio, sent = settings.radio or RadioSection(), next(iter(formats.values()))
    snr_db = settings.snr_db
    if snr_db is None:
        snr_db = settings.ebn0_db + 10 * np.log10(sent.bits_per_symbol)
    # Data symbols have unit energy, and a choice of pilots counts towards Es or Eb.
    grid, over_noise_db = sent.waveform, snr_db
    if grid.embedded_pilot and settings.snr_db is None:
        over_noise_db -= 10 * np.log10(grid.known.size / grid.data_cells)
    snr_db = over_noise_db - 10 * np.log10(grid.element_energy)
    with under("radio"):
        clock_error = radio.clock_error(sent.waveform)
    around = Surroundings(
        settings.antennas,
        settings.ofdm.carrier_hz,
        folder,
        is_downlink=settings.is_downlink,
        is_uplink=settings.nr is not None and not settings.is_downlink,
        route=SLOT_SYMBOLS * settings.drive.stride if settings.drive else None,
    )
    sources = {}
    for label, own in users.items():
        with under(*_place(label)):
            source = _source(own, label, formats[label], around, snr_db)
        with under("radio", "tx"):
            transmitter = (radio.tx or TxSection()).build(source.waveform)
        sources[label] = replace(source, radio=transmitter, clock_error=clock_error)
    with under("radio", "rx"):
        signal_power = sum(source.prior.signal_power for source in sources.values())
        receiver = (radio.rx or RxSection()).build(settings.antennas.rx, signal_power)
    interferers, carrier = {}, _carrier(next(iter(users.values())), sent)
    for label, section in sorted((settings.interferers or {}).items()):
        with under("interferers", label):
            wanted = list(sources.values())
            interferers[label] = section.build(
                wanted, around, carrier, over_noise_db, bool(settings.nr)
            )
    scene = _deal_stretches(Scene(sources, interferers, receiver))
    if isinstance(scene.first.precoder, Beams):
        scene = replace(scene, sources={UNNAMED: scene.first.with_beam_gains()})
    if not (receiver.image or receiver.converter):
        return scene
    distorted = {
        label: replace(
            source, receiver_distortion=sum(receiver_distortions(scene, source).values())
        )
        for label, source in scene.sources.items()
    }
    return replace(scene, sources=distorted)


def _source(own: Settings, label: str, sent: Format, around: Surroundings, snr_db: float) -> Source:
    waveform, rx = sent.waveform, own.antennas.rx
    with under("channel"):
        multipath = build_channel(own.channel, replace(waveform, user_tx=sent.antennas), around)
    with under("cfo"):
        oscillator, cfo_value = build_oscillator(own.cfo, rx, waveform, around.carrier_hz)
    if sent.precoder:
        check_precoding(own, sent.precoder, waveform, multipath, oscillator)
    powers = 10 ** (np.array(own.users.powers_db or [0.0] * waveform.users) / 10)
    noise = noise_variance(snr_db, waveform.user_tx)
    if own.users.each:  # the noise is common to all users, so a user's layers split its power
        powers = np.array([10 ** (own.users.each[label].power_db / 10) / waveform.user_tx])
        noise = noise_variance(snr_db, 1)
    return Source(
        waveform,
        rx,
        noise,
        multipath,
        oscillator,
        cfo_value,
        user_powers=powers * multipath.gain,
        chain=sent.chain,
        starts=sent.starts,
        exact=sent.chain is None,
        precoder=sent.precoder,
    )


def check_precoding(
    own: Settings,
    precoder: Precoder | Beams,
    waveform: Waveform,
    multipath: Multipath,
    cfo: Oscillator,
) -> None:
    """The precoded channel must have paths and offsets of its own."""
    fading, tx = multipath.fading, own.radio.tx if own.radio else None
    if cfo.sharing == "per_link":
        raise SettingError("a precoder's antennas share an oscillator; give one value", "cfo")
    own_delays = isinstance(fading, Replay) and fading.file.delays.length(TX) > 1
    if own_delays or isinstance(fading, BirthDeath):
        raise SettingError("a precoder's antennas must share their paths' delays", "channel")
    if isinstance(precoder, Beams):
        if precoder.delay is not None and isinstance(fading, GaussMarkov):
            raise SettingError(
                "svd looks back in time, and needs fading 'jakes'", "channel", "fading"
            )
        if tx and tx.amplifier:
            said = "its antennas' powers differ, which radio.tx.amplifier does not allow for"
            raise SettingError(said, "nr", "precoding")
        if waveform.spreading or waveform.design:
            raise SettingError("needs CP-OFDM with DM-RS", "nr", "precoding")
    elif waveform.spreading and precoder.mixes_layers and tx and tx.amplifier:
        raise SettingError(
            "adds layers on one antenna, which undoes the low PAPR that the amplifier is set "
            "for; choose one that keeps them apart",
            "nr",
            "tpmi",
        )


def _carrier(first: Settings, sent: Format) -> range:
    """The subcarriers of the whole band, of which an NR user may have only some."""
    if first.nr is None:
        return range(sent.waveform.subcarriers)[sent.waveform.span]
    lowest = sent.waveform.guard[0] - PRB_SUBCARRIERS * first.nr.first_prb
    return range(lowest, lowest + PRB_SUBCARRIERS * first.nr.shared_channel.carrier_prbs)


def _place(label: str) -> tuple[str, ...]:
    return () if label == UNNAMED else ("users", "each", label)


# ---- What is sent: one of our own grids, or a standard's.


def build_formats(
    users: Mapping[str, Settings], known: BoolArray | None, folder: Path | None
) -> dict[str, Format]:
    """Each user's format, with pilots for as many transmissions as any of them may make."""
    formats = {}
    for label, own in users.items():
        with under(*_place(label)):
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
    _require_frame_memory(waveform, antennas.rx)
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


# ---- Transmitters that replay files: their stretches, and the trials' independence.


def transmitters(scene: Scene) -> Iterator[tuple[Key, Source]]:
    """The users and the interfering cells, each with the key of its channel."""
    for label, source in scene.sources.items():
        yield (*_place(label), "channel"), source
    for label, interferer in scene.interferers.items():
        if isinstance(interferer, OtherCell):
            yield ("interferers", label, "channel"), interferer.source


def replays(scene: Scene) -> dict[Key, Replay]:
    fadings = ((key, source.multipath.fading) for key, source in transmitters(scene))
    return {key: fading for key, fading in fadings if isinstance(fading, Replay)}


def file_digests(scene: Scene) -> list[str]:
    return [replay.file.digest for replay in replays(scene).values()]


def dealing(replay: Replay) -> Dealing:
    assert replay.dealing
    return replay.dealing


def independent_units(scene: Scene) -> int | None:
    """The number of independent groups of trials; None if all trials are independent.

    Trials that many apart share a part of a channel file. A file that gives every trial the same
    part is a fixed channel, like any other setting.
    """
    return min(
        (period for r in replays(scene).values() if (period := dealing(r).period) > 1), default=None
    )


def _deal_stretches(scene: Scene) -> Scene:
    """Give each transmitter that reads a file its own stretches of it, as long as a trial."""
    if not (found := replays(scene)):
        return scene
    symbols = scene.first.horizon
    dealt = {}
    for key, replay in found.items():
        # In the order of their labels, so that the scenario's order does not matter.
        keys = sorted(found, key=lambda own: (own[0] == "interferers", own))
        readers = {k: found[k] for k in keys if found[k].file.digest == replay.file.digest}
        counts = [reader.waveform.users for reader in readers.values()]
        length, first_reader = replay.steps_for(symbols), sum(counts[: list(readers).index(key)])
        cycles, fits = min(r.cycles for r in readers.values()), length <= replay.steps
        dealt[key] = replay.dealt(length, cycles, sum(counts), first_reader) if fits else replay
        _require_enough(dealt[key], symbols, sum(counts), key)
    # Trials that share a part of a larger file must also share one of the smallest.
    units = independent_units(_with_fadings(scene, dealt)) or 1
    for key, replay in dealt.items():
        own = dealing(replay)
        dealt[key] = replace(replay, dealing=replace(own, period=own.period // units * units or 1))
    return _with_fadings(scene, dealt)


def _require_enough(replay: Replay, symbols: int, readers: int, key: Key) -> None:
    if replay.dealing is None:
        lasts_ms = 1e3 * replay.file.steps * replay.scales.step_s / replay.scales.stride
        fault = (
            f"its {replay.file.steps} time steps last {lasts_ms:.4g} ms, but a trial with all its "
            f"transmissions lasts {1e3 * symbols * replay.scales.symbol_s:.4g} ms"
        )
    elif not replay.dealing.period:
        count = replay.dealing.realisations * replay.dealing.stretches
        fault = f"holds {count} stretch(es) of a trial's length, but {readers} transmitters read it"
    else:
        return
    raise SettingError(f"{replay.file.path}: {fault}; save a longer record", *key, "file")


def _with_fadings(scene: Scene, fadings: dict[Key, Replay]) -> Scene:
    sources = {
        key: replace(s, multipath=replace(s.multipath, fading=fadings.get(key, s.multipath.fading)))
        for key, s in transmitters(scene)
    }
    interferers = {
        label: replace(one, source=sources["interferers", label, "channel"])
        if isinstance(one, OtherCell)
        else one
        for label, one in scene.interferers.items()
    }
    users = dict(zip(scene.sources, sources.values(), strict=False))  # they come first
    return replace(scene, sources=users, interferers=interferers)


def levels_vary(scene: Scene) -> bool:
    """Whether receivers are told a level of its own in each trial, and so take each alone."""
    return any(
        (isinstance(one, Replay) and one.survey.levels is not None)
        or (isinstance(one, Train) and one.route and (one.loss or one.track.heads > 1))
        for one in (source.multipath.fading for source in scene.sources.values())
    )


def at_place(source: Source, trial: int, slot: int = 0) -> Source:
    """With the large-scale level that it has there, and on a track with the heads' delays."""
    multipath, start = source.multipath, source.lead + source.starts[slot]
    levels: RealArray | float = 1.0
    if isinstance(fading := multipath.fading, Replay):
        levels = fading.in_slot(start).levels(trial)
    elif isinstance(fading, Train) and fading.route:
        rays = fading.rays_at(trial, np.array(start + source.waveform.symbols / 2))
        profile = Profile(rays.detours * fading.samples_per_metre, rays.powers)
        multipath = replace(multipath, statistics=replace(multipath.statistics, profile=profile))
        levels = fading.level(rays)
    return replace(source, multipath=multipath, user_powers=source.user_powers * levels)


def at_levels(scene: Scene, trial: int, models: Sequence[Model], slot: int = 0) -> list[Model]:
    """Each source's model `at_place`. Distortion follows the signal."""
    now = replace(
        scene, sources={label: at_place(s, trial, slot) for label, s in scene.sources.items()}
    )
    told = []
    for model, mean, own in zip(models, scene.sources.values(), now.sources.values(), strict=True):
        own = replace(own, receiver_distortion=sum(receiver_distortions(now, own).values()))
        noise = model.noise_variance + own.interference - mean.interference
        powers, profile = own.prior.user_powers, own.prior.profile
        told.append(replace(model, user_powers=powers, profile=profile, noise_variance=noise))
    return told


# ---- The memory that one trial's records take, and the limit on it.


def record_bytes(scene: Scene) -> int:
    first = scene.first
    samples = first.waveform.symbols * first.rx * first.waveform.subcarriers
    told = _GRIDS_OF_INTERFERER * (len(scene.interferers) + scene.is_disturbed) * samples
    # Each transmission's signal, noise and interference are kept for the next SNR; not a drive's.
    slots = 1 if isinstance(first.starts, range) else len(first.starts)
    kept = (2 + _GRIDS_OF_INTERFERER * len(scene.interferers)) * slots
    size = np.dtype(first.precision).itemsize * (1 + kept) * samples + COMPLEX_BYTES * told
    return size + sum(map(_source_bytes, scene.sources.values()))


def terms_of(source: Source) -> int:
    return fading_terms(source.multipath.fading, source.waveform, source.tolerance)


def _source_bytes(source: Source) -> int:
    waveform = source.at_antennas.waveform
    per_path = terms_of(source) + 6  # the true gains and the estimated ones
    replay = source.multipath.fading if isinstance(source.multipath.fading, Replay) else None
    drifts = not replay or replay.file.delays.length(TIME) > 1
    if source.multipath.delays_vary and drifts:  # a signature for every symbol
        per_path += 2 * waveform.subcarriers
    gains = source.rx * waveform.tx * source.multipath.profile.paths * per_path
    grids = 2 * waveform.tx * waveform.subcarriers
    grids += source.multipath.profile.paths * waveform.subcarriers * bool(source.clock_error)
    one_symbol = 4 * source.rx * waveform.tx * per_path * waveform.subcarriers
    read = 0
    if replay:
        read = 3 * math.prod(replay.file.shape) * replay.in_slot(0).length
    if replay and source.multipath.delays_vary:  # signatures for each link that has its own delays
        delays = replay.file.delays
        by_link = waveform.users > 1 or delays.length(RX) * delays.length(TX) > 1
        links = source.rx * waveform.tx if by_link else 1
        grids += links * source.multipath.profile.paths * waveform.subcarriers
    return COMPLEX_BYTES * (waveform.symbols * (gains + grids) + one_symbol + read)


def decoding_bytes(scene: Scene) -> int:
    """Detection of a whole frame at once, which holds one trial at a time."""
    first = scene.first
    size = sum(_detection_bytes(s.waveform, s.rx, terms_of(s)) for s in scene.sources.values())
    size *= bool(first.chain or first.waveform.spreads_across_symbols)
    covariances = 3 * first.rx**2 * bool(scene.interferers)  # and their inverse roots
    return size + COMPLEX_BYTES * first.waveform.symbols * first.waveform.subcarriers * covariances


def _detection_bytes(waveform: Waveform, rx: int, terms: int) -> int:
    """Responses, LLRs and soft symbols; under spreading also the banded channel and messages."""
    of_link, of_stream = terms, waveform.constellation.bits + waveform.user_tx + _GRIDS_OF_STREAM
    if waveform.spreading:
        of_link, of_stream = of_link + _BANDED_DIAGONALS, of_stream + _GRIDS_OF_MESSAGES
    cells = waveform.symbols * waveform.tx * waveform.subcarriers
    copies = 1 + waveform.spreads_across_symbols  # its temporaries then span the frame too
    return np.dtype(np.complex64).itemsize * copies * cells * (rx * of_link + of_stream)


def require_memory(scene: Scene, working_bytes: int = 0) -> None:
    needed = record_bytes(scene) + decoding_bytes(scene) + working_bytes
    _require_room(needed, *(() if working_bytes else ("frame", "symbols")))


def _require_frame_memory(waveform: Waveform, rx: int) -> None:
    """The least that any channel needs. It is known before the grid is laid out."""
    grids = COMPLEX_BYTES * waveform.symbols * waveform.subcarriers * (rx + 2 * waveform.tx)
    detection = _detection_bytes(waveform, rx, 1) * waveform.spreads_across_symbols
    _require_room(grids + detection, "frame", "symbols")


def _require_room(needed: int, *key: str) -> None:
    if needed > MAX_TRIAL_BYTES:
        raise SettingError(
            f"one trial would need about {-(-needed // 10**9)} GB of memory, and the limit is "
            f"{MAX_TRIAL_BYTES / 1e9:g} GB; use fewer frame.symbols (and more trials), "
            "subcarriers, antennas or paths",
            *key,
        )
