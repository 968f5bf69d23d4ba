"""The `channel` section: its keys, their checks, and the `Multipath` that they describe."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import scipy
from pydantic import BeforeValidator, Field, model_validator

from ofdmsim.channel.block_fading import BirthDeath, Fixed, GaussMarkov
from ofdmsim.channel.clusters import AntennasSection, Geometry, clustered_paths
from ofdmsim.channel.fading import Correlation, Jakes, Profile, Rician
from ofdmsim.channel.files.channel_file import Request
from ofdmsim.channel.files.replay import replay_file
from ofdmsim.channel.files.response import Band
from ofdmsim.channel.multipath import (
    MAX_DOPPLER,
    Multipath,
    ProfileName,
    ProfileTable,
    Statistics,
    build_profile,
    direct_rays,
    first_delay,
    has_spectra,
    is_clustered,
    own_doppler_hz,
    path_spectra,
)
from ofdmsim.channel.train import TRACKS, PathLoss, Track, Train
from ofdmsim.errors import InapplicableError, SettingError
from ofdmsim.link.grid import Waveform
from ofdmsim.options import Count, Options, as_list

SPEED_OF_LIGHT = 299_792_458.0
BIRTH_DEATH_DEFAULTS = {"birth": 0.02, "death": 0.02, "memory": 0.999, "delay_drift": 0.0}
DOPPLER_KEYS = ("fdT", "speed_kmh", "doppler_hz")
FILE_KEYS = ("file", "file_arrays", "file_axes", "file_rate_hz", "file_spacing_hz", "normalise")
KEYS_WITH_FILE = (*FILE_KEYS, "timing_offset_samples")  # all that may be given with `file`
_KEYS_OF_FADING = {
    "jakes": (*DOPPLER_KEYS, "correlation"),
    "gauss_markov": (*DOPPLER_KEYS, "memory", "correlation"),
    "train": (*DOPPLER_KEYS, "track", "path_loss", "correlation"),
    "birth_death": ("birth", "death", "memory", "delay_drift", "lifetimes"),
    "none": (),
}
# TS 38.104, annex G.2.3, with the base station receiving.
_CORRELATIONS = {
    "low": Correlation(),
    "medium": Correlation(rx=0.9, tx=0.3),
    "high": Correlation(rx=0.9, tx=0.9),
}
_LEAST_BIRTH_TO_DEATH = 1e-6
_SLOWEST_KMH = 0.01
_TAPS_PER_RESOLUTION = 1.5  # of a profile that stands for a continuum of delays

Degrees = Annotated[float, Field(ge=-360, le=360)]
Axis = Literal["realisation", "rx", "tx", "path", "time", "subcarrier"]


class TrackSection(Options):
    spacing_m: float = Field(ge=1, le=1e6)
    """Between radio heads, along the track."""
    distance_m: float = Field(ge=0.1, le=1e6)
    """From the track to the heads."""
    heads: int = Field(1, ge=1, le=16)
    """How many of the nearest heads are received."""


class PathLossSection(Options):
    exponent: float = Field(ge=1, le=6)
    """A head's power falls with this power of the distance."""
    snr_at_m: float = Field(ge=1, le=1e6)
    """The distance from one head at which the SNR is the scenario's."""
    max_gain_db: float = Field(20.0, ge=0, le=60)
    """Power control lets the SNR rise no further above the scenario's."""


class CorrelationSection(Options):
    rx: float = Field(0.0, ge=0, le=1)
    """Between the outermost receive antennas."""
    tx: float = Field(0.0, ge=0, le=1)
    """Between a user's outermost transmit antennas."""


class ArraysSection(Options):
    """Each names one of the file's arrays; `info.PathDelays` lies in a structure or group."""

    gains: str | None = None
    """The paths' complex gains."""
    delays_s: str | None = None
    """Their delays, in seconds."""
    dopplers_hz: str | None = None
    """Their Doppler shifts, if the gains have no time axis."""
    response: str | None = None
    """Or a frequency response."""
    rate_hz: str | None = None
    """The rate of the time steps."""
    ignore: Annotated[list[str], BeforeValidator(as_list)] | None = None
    """Arrays that look like a part of the channel, but are not."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("gains", "delays_s", "dopplers_hz"):
            self.at_most_one("response", key)
        return self


class ChannelSection(Options):
    profile: ProfileName | ProfileTable = "flat"
    """A name from `ofdmsim list`, or a table of delays and powers."""
    delay_spread_ns: float | None = Field(None, gt=0)
    """The RMS delay spread of a TDL, CDL or NTN profile."""
    fading: Literal["jakes", "gauss_markov", "birth_death", "none", "train"] = "jakes"
    """`jakes` and `train` vary within a symbol; the others are constant over one."""
    fdT: float | None = Field(None, ge=0, le=MAX_DOPPLER)
    """The maximum Doppler frequency times the symbol's duration, prefix included."""
    speed_kmh: float | None = Field(None, ge=0)
    """Or the speed, with ofdm.carrier_hz."""
    doppler_hz: float | None = Field(None, ge=0)
    """Or the maximum Doppler frequency itself, as the receiver sees it."""
    memory: float | None = Field(None, ge=0, le=1)
    """The correlation of a gain from one symbol to the next; 0.999 under `birth_death`."""
    birth: float | None = None
    """The probability that an idle path appears in the next symbol; 0.02 if absent."""
    death: float | None = None
    """The probability that a live path vanishes in the next symbol; 0.02 if absent."""
    delay_drift: float | None = Field(None, ge=0, le=1)
    """Above 0, paths appear anywhere in the profile's span and move up to this many samples."""
    lifetimes: list[list[list[Count]]] | None = None
    """A script: for each tx and path, the symbols at which it appears and vanishes in turn."""
    track: Literal["open_space", "tunnel", "sfn"] | TrackSection | None = None
    """Of `fading: train`: a name, or the layout of its radio heads."""
    path_loss: PathLossSection | None = None
    """On a drive along a track, how the SNR follows the distance; it is constant if absent."""
    correlation: Literal["low", "medium", "high"] | CorrelationSection | None = None
    """Between antennas; they are independent if absent."""
    timing_offset_samples: float | None = None
    """The receiver's FFT window is late by this much, or early if negative; it is not told."""
    direction_deg: Degrees | None = None
    """Under CDL, the azimuth of travel: 180 is towards the base station. Drawn if absent."""
    bearing_deg: Degrees | None = None
    """Under CDL, the terminal's azimuth from where the base station points; 0 if absent."""
    file: str | None = Field(None, min_length=1)
    """Replay the gains in this .npz, .mat or HDF5 file, in place of a profile and its fading."""
    file_arrays: ArraysSection | None = None
    """The file's own names for its arrays."""
    file_axes: list[Axis] | None = Field(None, min_length=1)
    """The axes of its gains or its response, in order; only `realisation` may come twice."""
    file_rate_hz: float | None = Field(None, gt=0, le=1e12)
    """The rate of the file's time steps, if it states none."""
    file_spacing_hz: float | None = Field(None, ge=1, le=1e12)
    """Of a response's subcarriers; the scenario's if absent."""
    normalise: Literal["file", "trial", "none"] | None = None
    """The power in the band is 1 over the `file` (if absent) or each `trial`; `none` keeps it."""

    @model_validator(mode="before")
    @classmethod
    def _fill_defaults(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("fading") == "birth_death":
            return BIRTH_DEATH_DEFAULTS | {k: v for k, v in given.items() if v is not None}
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.file is not None:
            return self._check_file()
        for key in FILE_KEYS:
            if getattr(self, key) is not None:
                raise SettingError("needs a file beside it", key)
        own = _KEYS_OF_FADING[self.fading]
        for key in dict.fromkeys(key for keys in _KEYS_OF_FADING.values() for key in keys):
            if key not in own and getattr(self, key) is not None:
                raise InapplicableError(f"does not apply to fading '{self.fading}'; remove it", key)
        if self.fading == "birth_death":
            self._check_probabilities()
        elif self.fading == "train":
            self._check_train()
        elif self.fading == "jakes" and own_doppler_hz(self.profile) is not None:
            self.at_most_one(*DOPPLER_KEYS)
        elif own:
            self.exactly_one(*(key for key in own if key != "correlation"))
        self._check_profile()
        return self

    def _check_file(self) -> Self:
        for key, field in type(self).model_fields.items():
            if key not in KEYS_WITH_FILE and getattr(self, key) != field.default:
                raise SettingError("the file holds the whole channel; remove it", key)
        axes = self.file_axes or []
        for axis in axes:
            if axis != "realisation" and axes.count(axis) > 1:
                raise SettingError(f"names '{axis}' twice", "file_axes")
        return self

    def _check_profile(self) -> None:
        clustered = is_clustered(self.profile)
        if self.fading != "jakes" and (clustered or has_spectra(self.profile)):
            raise SettingError("this profile sets its paths' fading itself; remove it", "fading")
        if clustered and self.correlation is not None:
            raise InapplicableError(
                "under CDL it follows from the arrays; remove it", "correlation"
            )
        if own_doppler_hz(self.profile) == 0 and any(getattr(self, k) for k in DOPPLER_KEYS):
            raise SettingError("are all 0, and cannot be scaled up", "profile", "dopplers_hz")

    def _check_train(self) -> None:
        if self.track is None:
            raise SettingError(f"'train' needs a track: {', '.join(TRACKS)}, or a layout", "fading")
        if self.speed_kmh is None:
            raise SettingError("needs speed_kmh beside it, to move the train along", "track")
        self.at_most_one("fdT", "doppler_hz")
        if self.speed_kmh < _SLOWEST_KMH and (self.fdT or self.doppler_hz):
            raise SettingError("a train that stands has no Doppler shift; raise it", "speed_kmh")
        for key, absent in (("profile", "flat"), ("delay_spread_ns", None)):
            if getattr(self, key) != absent:
                raise InapplicableError("the track sets a train's paths; remove it", key)

    def _check_probabilities(self) -> None:
        birth, death = self.birth or 0.0, self.death or 0.0
        for key, value in (("birth", birth), ("death", death)):
            if not 0 <= value <= 1:
                raise SettingError(
                    f"{value:g} is not a probability; give a value from 0 to 1, such as 0.02", key
                )
        if birth < _LEAST_BIRTH_TO_DEATH * death:
            raise SettingError(
                f"{birth:g} with death {death:g} leaves no path live; raise it, or set both to 0 "
                "for paths that never vanish",
                "birth",
            )

    def doppler(self, waveform: Waveform, carrier_hz: float | None, trips: int = 1) -> float:
        """fdT, however it was given; 0 for a file, of which it must be measured.

        A speed shifts the carrier once on each of its `trips` over the link.
        """
        if self.doppler_hz is not None:
            key, doppler_hz = "doppler_hz", self.doppler_hz
        elif self.fdT is not None:
            return self.fdT or 0.0  # never -0.0
        elif self.speed_kmh is None:
            key, doppler_hz = "profile", own_doppler_hz(self.profile) or 0.0
        elif carrier_hz is None:
            beside = ", or doppler_hz beside it" if self.fading == "train" else ""
            raise SettingError(f"needs ofdm.carrier_hz{beside}", "speed_kmh")
        else:
            key, doppler_hz = "speed_kmh", self.speed_kmh / 3.6 * carrier_hz / SPEED_OF_LIGHT
            doppler_hz *= trips
        doppler = doppler_hz * waveform.symbol_samples / waveform.sample_rate_hz
        if doppler > MAX_DOPPLER:
            raise SettingError(f"gives fdT {doppler:.3g}, above {MAX_DOPPLER:g}", key)
        return doppler


@dataclass(frozen=True)
class Surroundings:
    """What a channel needs to know of the rest of its scenario."""

    antennas: AntennasSection
    carrier_hz: float | None
    folder: Path | None  # where the scenario's file lies
    is_interferer: bool = False
    is_downlink: bool = False
    is_uplink: bool = False  # of NR, whose terminals lock to the downlink
    route: int | None = None  # on a drive: the symbols from one trial's start to the next one's


def build_channel(section: ChannelSection, waveform: Waveform, around: Surroundings) -> Multipath:
    if section.file is not None:
        paths = _file_paths(section, waveform, around)
    elif is_clustered(section.profile):
        paths = _clustered_paths(section, waveform, around)
    else:
        paths = _fading_paths(section, waveform, around)
    _check_timing(section, paths.statistics.profile.delays.max(), waveform)
    offset = section.timing_offset_samples
    if around.is_interferer and (late := first_delay(section.profile, waveform)):
        offset = (offset or 0.0) - late  # the receiver's timing does not follow an interferer
    return replace(paths, timing_offset=offset)


def _file_paths(section: ChannelSection, waveform: Waveform, around: Surroundings) -> Multipath:
    path = Path(section.file or "")
    with suppress(RuntimeError):  # `~name` is no user, so it is an ordinary folder's name
        path = path.expanduser()
    names = (section.file_arrays or ArraysSection()).model_dump(exclude_none=True)
    ignored = tuple(names.pop("ignore", ()))
    request = Request(
        rx=around.antennas.rx,
        tx=None if around.is_interferer else waveform.user_tx,
        band=Band.of(waveform),
        names=tuple(names.items()),
        ignored=ignored,
        axes=tuple(section.file_axes or ()),
        rate_hz=section.file_rate_hz,
        spacing_hz=section.file_spacing_hz,
    )
    if around.route and section.normalise == "trial":
        raise SettingError("a drive follows the file's level; use file or none", "normalise")
    path = (around.folder or Path.cwd()) / path
    return replay_file(path, request, waveform, section.normalise, around.route)


def _clustered_paths(
    section: ChannelSection, waveform: Waveform, around: Surroundings
) -> Multipath:
    table = build_profile(section.profile, section.delay_spread_ns, waveform)
    rx, tx = around.antennas.arrays(waveform.user_tx)
    geometry = Geometry(
        model=str(section.profile),
        powers=tuple(table.powers.tolist()),
        direct=direct_rays(section.profile)[0],
        rx=tx if around.is_downlink else rx,
        tx=rx if around.is_downlink else tx,
        bearing_deg=section.bearing_deg or 0.0,
        direction_deg=section.direction_deg,
    )
    doppler = section.doppler(waveform, around.carrier_hz)
    return clustered_paths(table, geometry, doppler, around.is_downlink)


def _fading_paths(section: ChannelSection, waveform: Waveform, around: Surroundings) -> Multipath:
    """All but files and CDL: the antennas' correlation is then that of the section."""
    fading: Jakes | Rician | GaussMarkov | BirthDeath | Fixed | Train
    mean_profile = None  # which is told in place of paths whose delays depend on a train's place
    if section.fading == "train":
        fading = _build_train(section, waveform, around)
        resolution = waveform.subcarriers / (np.ptp(waveform.band) + 1)
        profile = fading.profile()
        mean_profile = fading.mean_profile(resolution / _TAPS_PER_RESOLUTION)
    else:
        doppler = section.doppler(waveform, around.carrier_hz)
        profile = build_profile(section.profile, section.delay_spread_ns, waveform)
        fading = _build_fading(section, profile, doppler, waveform.tx)
    if isinstance(section.correlation, CorrelationSection):
        correlation = Correlation(section.correlation.rx, section.correlation.tx)
    else:
        correlation = _CORRELATIONS[section.correlation or "low"]
    statistics = Statistics(
        mean_profile or profile,
        replace(fading, script=None) if isinstance(fading, BirthDeath) else fading,
        mean_profile is None,
        correlation,
        *correlation.covariances(around.antennas.rx, waveform.user_tx),
    )
    peak = fading.loss.highest if isinstance(fading, Train) and fading.loss else 1.0
    vary = bool(mean_profile or section.delay_drift)
    return Multipath(profile, fading, statistics, vary, peak=peak)


def _build_fading(
    section: ChannelSection, profile: Profile, doppler: float, tx: int
) -> Jakes | Rician | GaussMarkov | BirthDeath | Fixed:
    if section.fading == "none":
        return Fixed()
    if has_spectra(section.profile):
        return path_spectra(section.profile, profile, doppler)
    direct, shifts = direct_rays(section.profile)
    if any(direct):
        if section.fading != "jakes":
            raise SettingError(
                f"has a direct ray, which needs fading 'jakes', not '{section.fading}'", "profile"
            )
        return Rician(doppler, tuple(profile.powers.tolist()), direct, shifts)
    if section.fading == "jakes":
        return Jakes(doppler)
    if section.fading == "birth_death":
        return _build_birth_death(section, profile, tx)
    if section.memory is not None:
        return GaussMarkov(section.memory)
    return GaussMarkov(float(scipy.special.j0(2 * np.pi * doppler)))  # Jakes at one symbol's lag


def _build_train(section: ChannelSection, waveform: Waveform, around: Surroundings) -> Train:
    given, rate = section.track, waveform.sample_rate_hz
    assert given is not None and section.speed_kmh is not None
    track = TRACKS[given] if isinstance(given, str) else Track(**given.model_dump())
    loss = None
    if falling := section.path_loss:
        if not around.route:
            raise SettingError("follows the train's position, and so needs `drive`", "path_loss")
        track = replace(track, exponent=falling.exponent)
        loss = PathLoss(falling.snr_at_m, 10 ** (falling.max_gain_db / 10))
    step = section.speed_kmh / 3.6 * waveform.symbol_samples / rate
    doppler = section.doppler(waveform, around.carrier_hz, trips=2 if around.is_uplink else 1)
    longest = track.survey().detours.max() * rate / SPEED_OF_LIGHT
    if longest > waveform.symbol_samples:
        raise SettingError(
            f"its farthest head is {longest:.4g} samples behind the nearest, beyond a whole "
            f"symbol of {waveform.symbol_samples}; use fewer or closer heads",
            "track",
        )
    return Train(doppler, track, step, rate / SPEED_OF_LIGHT, around.is_uplink, around.route, loss)


def _build_birth_death(section: ChannelSection, profile: Profile, tx: int) -> BirthDeath:
    if section.delay_drift and not np.ptp(profile.delays):
        raise SettingError(
            "delays drift between the profile's least and greatest, which are equal; "
            "give a profile with two or more delays",
            "delay_drift",
        )
    script = None
    if section.lifetimes is not None:
        _check_lifetimes(section.lifetimes, tx, profile.paths)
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


def _check_timing(section: ChannelSection, longest_delay: float, waveform: Waveform) -> None:
    offset, whole = section.timing_offset_samples or 0.0, waveform.symbol_samples
    if abs(offset) > whole:
        fault = f"{offset:g} is"
    elif offset < 0 and longest_delay - offset > whole:
        fault = f"{offset:g} puts the last path {longest_delay - offset:.4g} samples late,"
    else:
        return
    raise SettingError(f"{fault} beyond a whole symbol of {whole} samples", "timing_offset_samples")
