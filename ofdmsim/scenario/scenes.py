"""From a point's settings to its scene: the users, the interferers and the radios."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ofdmsim.arrays import BoolArray
from ofdmsim.channel.birth_death import BirthDeath
from ofdmsim.channel.files.forms import TX
from ofdmsim.channel.files.replay import Replay
from ofdmsim.channel.model import noise_variance
from ofdmsim.channel.multipath import Multipath
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.channel.scene import UNNAMED, Scene
from ofdmsim.channel.source import Source
from ofdmsim.channel.summary import receiver_distortions
from ofdmsim.errors import SettingError, under
from ofdmsim.scenario.cfo_section import build_oscillator
from ofdmsim.scenario.channel_building import Surroundings, build_channel
from ofdmsim.scenario.formats import build_format
from ofdmsim.scenario.radio_section import RadioSection, RxSection, TxSection
from ofdmsim.scenario.replays import deal_stretches
from ofdmsim.scenario.schema import Settings
from ofdmsim.scenario.users import nr_of
from ofdmsim.standards.interface import Format
from ofdmsim.standards.nr.dmrs import PRB_SUBCARRIERS
from ofdmsim.waveform.grid import Waveform
from ofdmsim.waveform.precoder import Precoder


def build_formats(users: Mapping[str, Settings], known: BoolArray | None) -> dict[str, Format]:
    """Each user's format, with pilots for as many transmissions as any of them may make."""
    formats = {}
    for label, own in users.items():
        with under(*_place(label)):
            formats[label] = build_format(own, known)
    most = max(len(sent.starts) for sent in formats.values())
    for label, own in users.items():
        if len(formats[label].starts) < most:
            nr = nr_of(own).model_copy(update={"transmissions": most})
            formats[label] = build_format(own.model_copy(update={"nr": nr}))
    return formats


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
    if sent.waveform.embedded_pilot:  # its energy counts towards Es or Eb
        energy, grid = sent.waveform.element_energy, sent.waveform
        energy *= grid.known.size / grid.data_cells if settings.snr_db is None else 1
        snr_db -= 10 * np.log10(energy)
    with under("radio"):
        clock_error = radio.clock_error(sent.waveform)
    around = Surroundings(
        settings.antennas,
        settings.ofdm.carrier_hz,
        folder,
        is_downlink=settings.is_downlink,
        is_uplink=settings.nr is not None and not settings.is_downlink,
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
            interferers[label] = section.build(wanted, around, carrier, snr_db, bool(settings.nr))
    scene = deal_stretches(Scene(sources, interferers, receiver))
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
        _check_precoding(own, sent.precoder, waveform, multipath, oscillator)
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


def _check_precoding(
    own: Settings, precoder: Precoder, waveform: Waveform, multipath: Multipath, cfo: Oscillator
) -> None:
    """The precoded channel must have paths and offsets of its own."""
    fading, tx = multipath.fading, own.radio.tx if own.radio else None
    if cfo.sharing == "per_link":
        raise SettingError("a precoder's antennas share an oscillator; give one value", "cfo")
    own_delays = isinstance(fading, Replay) and fading.file.delays.length(TX) > 1
    if own_delays or isinstance(fading, BirthDeath):
        raise SettingError("a precoder's antennas must share their paths' delays", "channel")
    if waveform.spreading and precoder.mixes_layers and tx and tx.amplifier:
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
