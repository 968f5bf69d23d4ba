"""From a point's settings to its scene: the users' channels, the interferers and the radios."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ofdmsim.channel.block_fading import BirthDeath, GaussMarkov
from ofdmsim.channel.fading import Profile
from ofdmsim.channel.files.containers import TX
from ofdmsim.channel.files.replay import Dealing, Replay
from ofdmsim.channel.interferers import OtherCell
from ofdmsim.channel.model import Model, noise_variance
from ofdmsim.channel.multipath import Multipath
from ofdmsim.channel.oscillator import Oscillator, build_oscillator
from ofdmsim.channel.radio import RadioSection, RxSection, TxSection
from ofdmsim.channel.scene import UNNAMED, Scene, receiver_distortions
from ofdmsim.channel.section import Surroundings, build_channel
from ofdmsim.channel.source import Source
from ofdmsim.channel.train import Train
from ofdmsim.errors import Key, SettingError, under
from ofdmsim.link.grid import Waveform
from ofdmsim.link.nr.shared_channel import PRB_SUBCARRIERS, SLOT_SYMBOLS
from ofdmsim.link.ofdm import Beams, Precoder
from ofdmsim.link.transmitter import Format
from ofdmsim.numerics.arrays import RealArray
from ofdmsim.scenario.formats import key_of
from ofdmsim.scenario.schema import Settings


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
        with under(*key_of(label)):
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


# ---- Transmitters that replay files: their stretches, and the trials' independence.


def transmitters(scene: Scene) -> Iterator[tuple[Key, Source]]:
    """The users and the interfering cells, each with the key of its channel."""
    for label, source in scene.sources.items():
        yield (*key_of(label), "channel"), source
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
