"""Checks of a whole sweep's channels: keys without effect, and files too short or too narrow."""

from collections.abc import Iterator, Sequence

from ofdmsim.channel.clusters import Clusters
from ofdmsim.channel.profile_settings import ProfileTable
from ofdmsim.channel.source import Source
from ofdmsim.errors import Key, SettingError
from ofdmsim.scenario.channel_section import ChannelSection
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.replays import dealing, independent_units, replays, transmitters
from ofdmsim.scenario.trials_section import most_trials

Uses = Iterator[tuple[Key, str | None]]  # each given key, and why it has no effect (else None)
_NOT_CLUSTERED = "no channel has a CDL profile"
_STILL = "the maximum Doppler frequency is 0"


def refuse_idle_keys(points: Sequence[Point]) -> None:
    """A key may be idle at some points, as an array is when `tdl_c` and `cdl_c` are swept."""
    uses = [use for point in points for use in (*_of_arrays(point), *_of_channels(point))]
    acting = {key for key, reason in uses if reason is None}
    for key, reason in uses:
        if key not in acting:
            raise SettingError(f"has no effect: {reason}; remove it", *key)


def reuse_advice(points: Sequence[Point]) -> Iterator[tuple[Key, str]]:
    """Warn, once for each file, if it is too short to give every trial a stretch of its own."""
    said = set()
    for point in points:
        trials = most_trials(point.settings.trials)
        for key, replay in replays(point.scene).items():
            if replay.file.digest in said or (fresh := dealing(replay).fresh_trials) >= trials:
                continue
            said.add(replay.file.digest)
            intervals = "the intervals hold for this one channel only"
            if dealing(replay).period > 1:
                units = independent_units(point.scene)
                intervals = f"the intervals rest on {units} independent groups of trials"
            reuse = f"has stretches for {fresh} of the {trials} trials, so they are reused"
            yield (*key, "file"), f"{replay.file.path.name} {reuse}; {intervals}"


def band_advice(points: Sequence[Point]) -> Iterator[tuple[Key, str]]:
    """Warn, once for each file, if it was measured in a narrower band than the link occupies."""
    said = set()
    for point in points:
        for key, replay in replays(point.scene).items():
            file, taken_hz = replay.file, point.model.waveform.bandwidth_hz
            if file.digest not in said and taken_hz > 1.01 * (file.bandwidth_hz or taken_hz):
                said.add(file.digest)
                holds = f"holds within {(file.bandwidth_hz or 0) / 1e6:.3g} MHz"
                takes = f"the link takes {taken_hz / 1e6:.3g}; its edges meet no measured channel"
                yield (*key, "file"), f"{file.path.name} {holds}, and {takes}"


def _of_arrays(point: Point) -> Uses:
    clustered = [key for key, source in transmitters(point.scene) if _is_clustered(source)]
    of_users = [key for key in clustered if key[0] != "interferers"]
    for name, readers in (("rx_array", clustered), ("tx_array", of_users)):
        if array := getattr(point.settings.antennas, name):
            remedy = f"{_NOT_CLUSTERED}, and antennas.{name[:2]} gives the count"
            yield ("antennas", name), None if readers else remedy
            if array.spacing != type(array)().spacing:
                alone = array.rows * array.columns == 1
                yield ("antennas", name, "spacing"), "there is one place" if alone else None


def _of_channels(point: Point) -> Uses:
    rx, tx = point.settings.antennas.arrays(point.source.waveform.user_tx)
    station = tx if point.settings.is_downlink else rx
    is_aimed = station.columns > 1 or station.pattern != "isotropic"
    unaimed = None if is_aimed else "the base station has no direction"
    for place, source in transmitters(point.scene):
        section, own = _section(point, place)
        if section is None:
            continue
        no_angles = None if _is_clustered(source) else _NOT_CLUSTERED
        still = None if source.multipath.fading.doppler else _STILL
        table = section.profile if isinstance(section.profile, ProfileTable) else None
        has_line = table and "line" in (table.doppler_spectra or ())
        uses = {
            ("direction_deg",): no_angles or still,
            ("bearing_deg",): no_angles or unaimed,
            ("profile", "dopplers_hz"): still,
            ("profile", "doppler_spectra"): None if has_line else still,
        }
        for key, reason in uses.items():
            if getattr(table if len(key) > 1 else section, key[-1], None) is not None:
                yield (*(place if own is None or key[0] in own else ("channel",)), *key), reason


def _section(point: Point, place: Key) -> tuple[ChannelSection | None, dict[str, object] | None]:
    """The section at a place; for one of `users.each`, also the keys that it gives itself."""
    settings = point.settings
    if place[0] == "interferers":
        return (settings.interferers or {})[str(place[1])].channel, None
    if place[0] == "users":
        label = str(place[2])
        return point.users[label].channel, (settings.users.each or {})[label].channel or {}
    return settings.channel, None


def _is_clustered(source: Source) -> bool:
    return isinstance(source.multipath.fading, Clusters)
