"""From a `channel` section to its paths: a file's, a CDL profile's, or plain fading."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ofdmsim.channel.clusters import Geometry
from ofdmsim.channel.multipath import Multipath
from ofdmsim.channel.planar_array import PlanarArray
from ofdmsim.channel.profile_settings import build_profile, direct_rays, first_delay, is_clustered
from ofdmsim.errors import SettingError
from ofdmsim.scenario.antennas_section import AntennasSection
from ofdmsim.scenario.channel_section import ChannelSection
from ofdmsim.scenario.cluster_channel import clustered_paths
from ofdmsim.scenario.file_channel import replay_file
from ofdmsim.scenario.plain_channel import plain_paths
from ofdmsim.waveform.grid import Waveform


@dataclass(frozen=True)
class Surroundings:
    """What a channel needs to know of the rest of its scenario."""

    antennas: AntennasSection
    carrier_hz: float | None
    folder: Path | None  # where the scenario's file lies
    is_interferer: bool = False
    is_downlink: bool = False
    is_uplink: bool = False  # of NR, whose terminals lock to the downlink

    def arrays(self, user_tx: int) -> tuple[PlanarArray, PlanarArray]:
        """Of the base station, and of the terminal."""
        rx, tx = self.antennas.arrays(user_tx)
        return (tx, rx) if self.is_downlink else (rx, tx)


def build_channel(section: ChannelSection, waveform: Waveform, around: Surroundings) -> Multipath:
    if section.file is not None:
        path = Path(section.file)
        with suppress(RuntimeError):  # `~name` is no user, so it is an ordinary folder's name
            path = path.expanduser()
        path = (around.folder or Path.cwd()) / path
        antennas = around.antennas.rx, None if around.is_interferer else waveform.user_tx
        paths = replay_file(path, section, waveform, antennas)
    elif is_clustered(section.profile):
        paths = _build_clusters(section, waveform, around)
    else:
        paths = plain_paths(
            section, waveform, around.carrier_hz, around.antennas.rx, around.is_uplink
        )
    _check_timing(section, paths.statistics.profile.delays.max(), waveform)
    offset = section.timing_offset_samples
    if around.is_interferer and (late := first_delay(section.profile, waveform)):
        offset = (offset or 0.0) - late  # the receiver's timing does not follow an interferer
    return replace(paths, timing_offset=offset)


def _build_clusters(section: ChannelSection, waveform: Waveform, around: Surroundings) -> Multipath:
    table = build_profile(section.profile, section.delay_spread_ns, waveform)
    base_station, terminal = around.arrays(waveform.user_tx)
    geometry = Geometry(
        model=str(section.profile),
        powers=tuple(table.powers.tolist()),
        direct=direct_rays(section.profile)[0],
        rx=base_station,
        tx=terminal,
        bearing_deg=section.bearing_deg or 0.0,
        direction_deg=section.direction_deg,
    )
    doppler = section.doppler(waveform, around.carrier_hz)
    return clustered_paths(table, geometry, doppler, around.is_downlink)


def _check_timing(section: ChannelSection, longest_delay: float, waveform: Waveform) -> None:
    offset, whole = section.timing_offset_samples or 0.0, waveform.symbol_samples
    if abs(offset) > whole:
        fault = f"{offset:g} is"
    elif offset < 0 and longest_delay - offset > whole:
        fault = f"{offset:g} puts the last path {longest_delay - offset:.4g} samples late,"
    else:
        return
    raise SettingError(f"{fault} beyond a whole symbol of {whole} samples", "timing_offset_samples")
