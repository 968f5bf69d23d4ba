"""A transmitter's paths to the receiver (`Multipath`), and the delay profiles that describe them.

Users give a profile by name, from `profiles.yaml`, or as a `ProfileTable` with the same keys.
"""

from dataclasses import dataclass, field
from functools import cache
from importlib import resources
from typing import Annotated, Any, Self

import numpy as np
import yaml
from pydantic import AfterValidator, Field, model_validator

from ofdmsim.channel.fading import Correlation, Fading, PathSpectra, Process, Profile, Shape
from ofdmsim.errors import InapplicableError, SettingError, canonical, suggestion
from ofdmsim.link.grid import Waveform
from ofdmsim.numerics.arrays import ComplexArray, RealArray
from ofdmsim.options import Decibels, Options

MAX_DOPPLER = 4.0  # as fdT
SPECTRUM_KEYS = ("doppler_spectra", "dopplers_hz")


@dataclass(frozen=True)
class Statistics:
    """Averages over all trials. Nothing here may show what one trial draws."""

    profile: Profile
    fading: Fading
    true_paths: bool = True  # whether the profile's paths are those that the signal takes
    correlation: Correlation = field(default_factory=Correlation)
    # E[h h^H] across the antennas at each end, with a mean diagonal of 1; None if independent.
    rx_covariance: ComplexArray | RealArray | None = None
    tx_covariance: ComplexArray | RealArray | None = None  # of one user's antennas

    @classmethod
    def of_means(
        cls,
        profile: Profile,
        fading: Fading,
        rx_covariance: ComplexArray,
        tx_covariance: ComplexArray,
        true_paths: bool = True,
    ) -> Self:
        rx, tx = (matrix if len(matrix) > 1 else None for matrix in (rx_covariance, tx_covariance))
        return cls(profile, fading, true_paths, Correlation(), rx, tx)

    @property
    def is_correlated(self) -> bool:
        return bool(self.correlation) or not (self.rx_covariance is self.tx_covariance is None)


@dataclass(frozen=True)
class Multipath:
    """The true paths, and the `statistics` of them that a receiver is told."""

    profile: Profile
    fading: Process
    statistics: Statistics
    delays_vary: bool = False  # whether each trial or symbol has delays of its own
    timing_offset: float | None = None  # the samples by which the FFT window is late, if any
    gain: float = 1.0  # a link's mean power, which its transmitter's power is to be scaled by
    peak: float = 1.0  # the highest large-scale level of any trial, over that mean

    @property
    def lateness(self) -> float:
        return self.timing_offset or 0.0


@cache
def data_table(file: str) -> dict[str, dict[str, Any]]:
    """The rows of one of this package's YAML files, by name."""
    text = resources.files(__package__).joinpath(file).read_text(encoding="utf-8")
    return dict(yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)))


def standard_profiles() -> dict[str, dict[str, Any]]:
    return data_table("profiles.yaml")


Delay = Annotated[float, Field(ge=0)]
ProfileName = Annotated[str, AfterValidator(lambda name: canonical(name, standard_profiles()))]


class ProfileTable(Options):
    delays_samples: list[Delay] | None = None
    """Path delays in samples, not rounded. They count from the first path."""
    delays_ns: list[Delay] | None = None
    """Or in nanoseconds."""
    powers_db: list[Decibels] = Field(min_length=1)
    """Path powers; they are scaled to sum to 1."""
    k_factors_db: list[Decibels | None] | None = None
    """For each path, its direct ray's power over its scattered power; null for no direct ray."""
    direct_dopplers: list[Annotated[float, Field(ge=-1, le=1)]] | None = None
    """Each direct ray's Doppler shift, as a share of the maximum; 0 if absent."""
    doppler_spectra: list[Shape] | None = None
    """Each path's Doppler spectrum; `jakes` if absent."""
    dopplers_hz: list[Annotated[float, Field(ge=-1e9, le=1e9)]] | None = None
    """Where each path's spectrum ends, or its line lies; at the maximum Doppler if absent."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("delays_samples", "delays_ns")
        delays = len(self.delays_samples or self.delays_ns or ())
        for key in ("powers_db", "k_factors_db", "direct_dopplers", *SPECTRUM_KEYS):
            if (values := getattr(self, key)) is not None and len(values) != delays:
                raise SettingError(f"has {len(values)} values for {delays} delays", key)
        if self.direct_dopplers is not None and self.k_factors_db is None:
            raise SettingError("needs k_factors_db beside it", "direct_dopplers")
        rays = zip(self.doppler_spectra or (), self.k_factors_db or (), strict=False)
        for path, (shape, k_factor) in enumerate(rays):
            if shape == "line" and k_factor is not None:
                raise SettingError("a line is all direct ray; give null", "k_factors_db", path)
        return self


def _table(given: str | ProfileTable) -> dict[str, Any]:
    if isinstance(given, ProfileTable):
        return given.model_dump(exclude_none=True)
    if given not in standard_profiles():
        remedy = suggestion(given, standard_profiles())
        raise SettingError(f"unknown profile '{given}'; {remedy}", "profile")
    return standard_profiles()[given]


def build_profile(
    given: str | ProfileTable, delay_spread_ns: float | None, waveform: Waveform
) -> Profile:
    """Delays count from the first path. Errors name the keys `profile` and `delay_spread_ns`."""
    table = _table(given)
    samples_per_ns = waveform.sample_rate_hz / 1e9
    if "delays_scaled" in table:
        if delay_spread_ns is None:
            raise SettingError(f"'{given}' needs delay_spread_ns beside it", "profile")
        delays = np.array(table["delays_scaled"]) * delay_spread_ns * samples_per_ns
    elif delay_spread_ns is not None:
        raise InapplicableError(
            "only tdl_a to tdl_e, CDL and NTN profiles can be scaled; remove it", "delay_spread_ns"
        )
    elif "delays_ns" in table:
        delays = np.array(table["delays_ns"]) * waveform.sample_rate_hz / 1e9
    else:
        delays = np.array(table["delays_samples"])
    delays = delays - delays.min()
    if delays.max() > waveform.symbol_samples:
        raise SettingError(
            f"a delay of {delays.max():.4g} samples is beyond a whole symbol of "
            f"{waveform.symbol_samples}; shorten the delays or lengthen the symbol",
            "profile",
        )
    powers = 10 ** ((np.array(table["powers_db"], float) - max(table["powers_db"])) / 10)
    return Profile(delays.astype(float), powers / powers.sum())


def first_delay(given: str | ProfileTable, waveform: Waveform) -> float:
    """The delay in samples that all paths of a table share, and that `build_profile` leaves out."""
    if not isinstance(given, ProfileTable):
        return 0.0
    if given.delays_ns:
        return min(given.delays_ns) * waveform.sample_rate_hz / 1e9
    return min(given.delays_samples or [0.0])


def direct_rays(given: str | ProfileTable) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """For each path, its direct ray's share of its power, and of the maximum Doppler."""
    table = _table(given)
    paths = len(table["powers_db"])

    def filled(key: str, rest: float | None) -> list[Any]:
        return [*table.get(key, []), *[rest] * paths][:paths]

    shares = [0.0 if k is None else 1 / (1 + 10 ** (-k / 10)) for k in filled("k_factors_db", None)]
    return tuple(shares), tuple(filled("direct_dopplers", 0.0))


def path_spectra(given: str | ProfileTable, profile: Profile, doppler: float) -> PathSpectra:
    """The paths' own Doppler frequencies are scaled so that the largest is `doppler`."""
    table = _table(given)
    shapes = tuple(table.get("doppler_spectra", ["jakes"] * profile.paths))
    edges = np.array(table.get("dopplers_hz", np.ones(profile.paths)), float)
    edges /= np.abs(edges).max() or 1
    direct, shifts = direct_rays(given)
    is_line = np.equal(shapes, "line")
    direct = tuple(np.where(is_line, 1.0, direct).tolist())
    shifts = tuple(np.where(is_line, edges, shifts).tolist())
    powers = tuple(profile.powers.tolist())
    return PathSpectra(doppler, powers, direct, shifts, shapes, tuple(edges.tolist()))


def own_doppler_hz(given: str | ProfileTable) -> float | None:
    """The maximum Doppler frequency of a profile that states its paths' own."""
    stated = _table(given).get("dopplers_hz")
    return None if stated is None else float(np.abs(stated).max())


def is_clustered(given: str | ProfileTable) -> bool:
    return "clustered" in _table(given)


def has_spectra(given: str | ProfileTable) -> bool:
    return any(key in _table(given) for key in SPECTRUM_KEYS)
