"""From a `channel` section to its fading and paths, for all channels but files and CDL."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy

from ofdmsim.channel.birth_death import BirthDeath
from ofdmsim.channel.fading import Fixed, GaussMarkov, Jakes
from ofdmsim.channel.links import Correlation
from ofdmsim.channel.multipath import Multipath, Statistics
from ofdmsim.channel.path_spectra import PathSpectra
from ofdmsim.channel.profile_settings import (
    build_profile,
    direct_rays,
    has_spectra,
    path_spectra,
)
from ofdmsim.channel.profiles import Profile
from ofdmsim.channel.rician import Rician
from ofdmsim.channel.train import TRACKS, Track, Train
from ofdmsim.errors import SettingError
from ofdmsim.scenario.channel_section import BIRTH_DEATH_DEFAULTS, SPEED_OF_LIGHT, ChannelSection
from ofdmsim.waveform.grid import Waveform

_TAPS_PER_RESOLUTION = 1.5  # of a profile that stands for a continuum of delays
# TS 38.104, annex G.2.3, with the base station receiving.
_CORRELATIONS = {
    "low": Correlation(),
    "medium": Correlation(rx=0.9, tx=0.3),
    "high": Correlation(rx=0.9, tx=0.9),
}
Plain = Jakes | Rician | PathSpectra | GaussMarkov | BirthDeath | Train | Fixed


def plain_paths(
    section: ChannelSection, waveform: Waveform, carrier_hz: float | None, rx: int, is_uplink: bool
) -> Multipath:
    fading: Plain
    if section.fading == "train":
        fading = _build_train(section, waveform, carrier_hz, locked=is_uplink)
    else:
        fading = _build_fading(section, waveform, carrier_hz)
    profile, mean_profile = _build_profiles(section, fading, waveform)
    correlation, told = _build_correlation(section), mean_profile or profile
    statistics = Statistics(
        told,
        replace(fading, script=None) if isinstance(fading, BirthDeath) else fading,
        mean_profile is None,
        correlation,
        *correlation.covariances(rx, waveform.user_tx),
    )
    return Multipath(profile, fading, statistics, bool(mean_profile or section.delay_drift))


def _build_fading(section: ChannelSection, waveform: Waveform, carrier_hz: float | None) -> Plain:
    doppler = section.doppler(waveform, carrier_hz)
    if has_spectra(section.profile):
        profile = build_profile(section.profile, section.delay_spread_ns, waveform)
        return path_spectra(section.profile, profile, doppler)
    direct, shifts = direct_rays(section.profile)
    if any(direct) and section.fading == "jakes":
        powers = build_profile(section.profile, section.delay_spread_ns, waveform).powers
        return Rician(doppler, tuple(powers.tolist()), direct, shifts)
    if any(direct) and section.fading != "none":
        raise SettingError(
            f"has a direct ray, which needs fading 'jakes', not '{section.fading}'", "profile"
        )
    if section.fading == "jakes":
        return Jakes(doppler)
    if section.fading == "gauss_markov":
        if section.memory is not None:
            return GaussMarkov(section.memory)
        return GaussMarkov(
            float(scipy.special.j0(2 * np.pi * doppler))
        )  # Jakes at one symbol's lag
    return _build_birth_death(section, waveform) if section.fading == "birth_death" else Fixed()


def _build_profiles(
    section: ChannelSection, fading: Plain, waveform: Waveform
) -> tuple[Profile, Profile | None]:
    """The paths; and the mean profile, where their delays depend on a train's place."""
    if not isinstance(fading, Train):
        return build_profile(section.profile, section.delay_spread_ns, waveform), None
    longest = fading.track.survey().detours.max() * fading.samples_per_metre
    if longest > waveform.symbol_samples:
        raise SettingError(
            f"its farthest head is {longest:.4g} samples behind the nearest, beyond a whole "
            f"symbol of {waveform.symbol_samples}; use fewer or closer heads",
            "track",
        )
    resolution = waveform.subcarriers / (np.ptp(waveform.band) + 1)
    return fading.profile(), fading.mean_profile(resolution / _TAPS_PER_RESOLUTION)


def _build_correlation(section: ChannelSection) -> Correlation:
    if not isinstance(section.correlation, str | None):
        return Correlation(section.correlation.rx, section.correlation.tx)
    return _CORRELATIONS[section.correlation or "low"]


def _build_train(
    section: ChannelSection, waveform: Waveform, carrier_hz: float | None, locked: bool
) -> Train:
    given, rate = section.track, waveform.sample_rate_hz
    assert given is not None and section.speed_kmh is not None
    track = TRACKS[given] if isinstance(given, str) else Track(**given.model_dump())
    step = section.speed_kmh / 3.6 * waveform.symbol_samples / rate
    doppler = section.doppler(waveform, carrier_hz, trips=2 if locked else 1)
    return Train(doppler, track, step, rate / SPEED_OF_LIGHT, locked)


def _build_birth_death(section: ChannelSection, waveform: Waveform) -> BirthDeath:
    profile = build_profile(section.profile, section.delay_spread_ns, waveform)
    if section.delay_drift and not np.ptp(profile.delays):
        raise SettingError(
            "delays drift between the profile's least and greatest, which are equal; "
            "give a profile with two or more delays",
            "delay_drift",
        )
    script = None
    if section.lifetimes is not None:
        _check_lifetimes(section.lifetimes, waveform.tx, profile.paths)
        script = tuple(tuple(map(tuple, link)) for link in section.lifetimes)
    return BirthDeath(**{key: getattr(section, key) for key in BIRTH_DEATH_DEFAULTS}, script=script)


def _check_lifetimes(lifetimes: list[list[list[int]]], tx: int, paths: int) -> None:
    if [len(link) for link in lifetimes] != [paths] * tx:
        raise SettingError(
            f"needs {tx} row(s) (tx) of {paths} list(s) (path), each like [20, 80] or []",
            "lifetimes",
        )
    for row, link in enumerate(lifetimes):
        for path, events in enumerate(link):
            if any(later <= earlier for earlier, later in pairwise(events)):
                raise SettingError(
                    f"{events} must ascend: a birth, its death, the next birth, and so on",
                    "lifetimes",
                    row,
                    path,
                )
