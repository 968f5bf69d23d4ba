"""What a drive's scheduler may send, and the settings that a drive rules out."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ofdmsim.channel.scene import UNNAMED, Scene
from ofdmsim.channel.source import Source
from ofdmsim.channel.train import Train
from ofdmsim.errors import SettingError, under
from ofdmsim.link.ofdm import Beams, Precoder
from ofdmsim.scenario.formats import build_format, nr_of
from ofdmsim.scenario.scenes import check_precoding, dealing, replays
from ofdmsim.scenario.schema import Settings, is_screened


class Scheme(NamedTuple):
    """An MCS on so many layers."""

    mcs: int
    layers: int
    payload_bits: int
    scene: Scene  # in which it is sent


def schemes_of(settings: Settings, scene: Scene) -> list[Scheme]:
    """The scenario's own comes first. Fewer layers leave the last antennas silent."""
    assert settings.drive and scene.first.chain
    nr, source, adapt = nr_of(settings), scene.first, settings.drive.adapt
    sent, most = nr.shared_channel, source.waveform.user_tx
    schemes = [Scheme(sent.mcs, most, scene.first.chain.payload_bits, scene)]
    if adapt is None:
        return schemes
    chooses = adapt.layers and not isinstance(source.precoder, Precoder)  # a codebook fixes them
    for layers in range(1 if chooses else most, most + 1):
        own = source if layers == most else _with_fewer_layers(settings, source, layers)
        dmrs = nr.dmrs.model_copy(update={"ports": list(sent.dmrs.ports[:layers])})
        antennas = type(settings.antennas)(rx=source.rx)
        for mcs in range(len(sent.schemes)):
            section = nr.model_copy(update={"mcs": mcs, "layers": layers, "dmrs": dmrs})
            with suppress(SettingError):  # its rate is too high to decode
                new = build_format(
                    settings.model_copy(update={"nr": section, "antennas": antennas})
                )
                assert new.chain
                sources = {UNNAMED: replace(own, waveform=new.waveform, chain=new.chain)}
                bits = new.chain.payload_bits
                schemes.append(Scheme(mcs, layers, bits, replace(scene, sources=sources)))
    return schemes


def _with_fewer_layers(settings: Settings, source: Source, layers: int) -> Source:
    """They share the same power."""
    most = source.waveform.user_tx
    if isinstance(beams := source.precoder, Beams):
        waveform, precoder = replace(source.waveform, user_tx=layers), replace(beams, layers=layers)
        own = replace(source, waveform=waveform, precoder=precoder).with_beam_gains()
    else:
        own = replace(source, precoder=(chosen := Precoder(np.eye(most, layers, dtype=complex))))
        try:
            check_precoding(settings, chosen, source.waveform, source.multipath, source.oscillator)
        except SettingError as error:
            said = f"cannot choose the layers, as {error}; or set layers: false"
            raise SettingError(said, "drive", "adapt") from None
    return replace(own, user_powers=own.user_powers * most / layers)


def speed_of(settings: Settings) -> float | None:
    """In km/h, if the scenario gives one."""
    return settings.channel.speed_kmh or (settings.drive.speed_kmh if settings.drive else None)


def check_drive(settings: Settings, scene: Scene, schemes: list[Scheme]) -> None:
    drive = settings.drive
    assert drive
    nr, fading = nr_of(settings), scene.first.multipath.fading
    with under("drive"):
        if not any(drive.usable(nr)):
            link, kind = ("downlink", "D") if settings.is_downlink else ("uplink", "U")
            raise SettingError(f"{drive.tdd} has no slot for the {link}; add a {kind}", "tdd")
        if drive.adapt and nr.frc:
            raise SettingError(f"{nr.frc} fixes the MCS; remove this or nr.frc", "adapt")
        largest = max(scheme.payload_bits for scheme in schemes) // 8
        if drive.packets and drive.packets.bytes > largest:
            said = f"does not fit in the largest block, of {largest} bytes; allocate more"
            raise SettingError(said, "packets", "bytes")
        if drive.speed_kmh and settings.channel.speed_kmh is not None:
            raise SettingError("channel.speed_kmh gives the position; remove this", "speed_kmh")
    if (nr.repetitions or 1) > 1:
        raise SettingError(
            "a drive sends a block in one slot at a time; remove it", "nr", "repetitions"
        )
    if settings.bounds:
        raise SettingError("no bound is defined for a drive; use the receiver `perfect`", "bounds")
    if is_screened(settings.trials):
        raise SettingError("ranks single slots, and not a drive's runs", "trials", "screen")
    routes = {key: replay for key, replay in replays(scene).items() if replay.route}
    if (routes or isinstance(fading, Train)) and (
        settings.find or not isinstance(settings.trials, int)
    ):
        said = "the trials tile the route, and stopping early would cut it short; give their number"
        raise SettingError(said, "find" if settings.find else "trials")
    for key, replay in routes.items():
        if isinstance(trials := settings.trials, int) and trials > dealing(replay).period:
            said = f"holds {dealing(replay).period} of the {trials} trials; run fewer or shorter"
            raise SettingError(f"{replay.file.path}: {said}", *key, "file")
