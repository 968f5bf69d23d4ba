"""High-speed train channels: unfaded rays with time-varying Doppler shifts (docs/channels.md).

A ray's phase is 2 pi / wavelength times the distance by which its path has shortened, which is the
integral of its Doppler shift. The wavelength gives the maximum shift at the train's speed.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ofdmsim.arrays import RealArray
from ofdmsim.channel.fading import Paths
from ofdmsim.channel.links import Links
from ofdmsim.channel.profiles import Profile
from ofdmsim.channel.spectrum import merge_lines
from ofdmsim.channel.stretch import Stretch
from ofdmsim.filtering.bases import interpolation_nodes
from ofdmsim.streams import Streams

_PLACES = 4096  # at which the track is sampled for its averages


class Rays(NamedTuple):
    """Each is (..., head)."""

    distances: RealArray  # in metres
    powers: RealArray  # they sum to 1
    cosines: RealArray  # of the angle between the ray and the track


@dataclass(frozen=True)
class Track:
    spacing_m: float
    distance_m: float
    heads: int = 1  # how many of the nearest remote radio heads are received

    def nearest_heads(self, places: RealArray) -> RealArray:
        """The positions along the track of the radio heads nearest to `places`: (..., head).

        Head i stands at (i + 1/2) spacings, and keeps the index i mod `heads` while it is received.
        """
        first = np.floor(places / self.spacing_m - self.heads / 2 + 0.5)[..., None]
        index = first + (np.arange(self.heads) - first) % self.heads
        return np.asarray((index + 0.5) * self.spacing_m)

    def rays(self, ahead: RealArray) -> Rays:
        """From heads (..., head) that are so many metres ahead of the train."""
        distances = np.hypot(ahead, self.distance_m)
        powers = distances**-2.0
        return Rays(distances, powers / powers.sum(axis=-1, keepdims=True), ahead / distances)

    def survey(self) -> Rays:
        """The rays at evenly spread places between two heads: (place, head)."""
        places = (np.arange(_PLACES) + 0.5) / _PLACES * self.spacing_m
        return self.rays(self.nearest_heads(places) - places[:, None])


TRACKS = {
    "open_space": Track(700, 150),  # TS 38.104, annex G.3, scenario 1
    "tunnel": Track(300, 2),  # scenario 3
    "sfn": Track(700, 150, heads=4),
}


@dataclass(frozen=True)
class Train:
    doppler: float
    track: Track
    metres_per_symbol: float
    samples_per_metre: float  # of delay

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        """From the Doppler spectrum averaged over the track, which is symmetric."""
        cosines, weights = _mean_spectrum(self.track)
        tones = 2 * np.pi * self.doppler * cosines
        return np.asarray(np.cos(np.multiply.outer(symbols + lags, tones)) @ weights)

    def profile(self) -> Profile:
        """A path for each head. With several, each draw has delays and powers of its own."""
        heads, rays = self.track.heads, self.track.survey()
        mean = np.average(rays.distances, weights=rays.powers) * self.samples_per_metre
        return Profile(np.full(heads, mean if heads > 1 else 0.0), np.full(heads, 1 / heads))

    def mean_profile(self, step: float) -> Profile | None:
        """The power by delay, averaged over the track, on taps `step` samples apart."""
        if self.track.heads == 1:
            return None
        rays = self.track.survey()
        position = rays.distances.ravel() * self.samples_per_metre / step
        below, share = np.floor(position).astype(int), position % 1
        powers = np.bincount(
            np.r_[below, below + 1], np.tile(rays.powers.ravel(), 2) * np.r_[1 - share, share]
        )
        taps = np.flatnonzero(powers)
        return Profile(step * taps.astype(float), powers[taps] / powers.sum())

    def draw(self, links: Links, stretch: Stretch, streams: Streams) -> Paths:
        track = self.track
        nodes, to_terms = interpolation_nodes(stretch.terms, stretch.samples)
        origins = 2 * track.spacing_m * streams.draw("place", lambda g: g.random((1, 1)))
        symbols = np.arange(stretch.start, stretch.stop)[:, None]
        places = origins + self.metres_per_symbol * (symbols + stretch.within(nodes))
        # A symbol keeps one set of heads and of delays: those of its middle.
        middles = origins + self.metres_per_symbol * (symbols + 0.5)  # (trial, symbol, 1)
        if track.heads == 1:
            rays, shortened = self._pass_one_mast(places)
        else:
            rays = track.rays(track.nearest_heads(middles) - places[..., None])
            shortened = -rays.distances
        waves_per_metre = self.doppler / self.metres_per_symbol if self.doppler else 0.0
        gains = np.sqrt(track.heads * rays.powers) * np.exp(
            2j * np.pi * waves_per_metre * shortened
        )
        terms = np.swapaxes(gains, -1, -2) @ to_terms  # (trial, symbol, head, term)
        phases = streams.draw("direct rays", links.ray_phases)
        coefficients = terms[:, :, None, None] * np.exp(1j * phases)[:, None, ..., None]
        if track.heads == 1:
            return Paths(coefficients)
        distances = track.rays(track.nearest_heads(middles) - middles[..., None]).distances
        delays = self.samples_per_metre * distances[:, :, None]
        return Paths(coefficients, delays=np.broadcast_to(delays, coefficients.shape[:-1]))

    def _pass_one_mast(self, places: RealArray) -> tuple[Rays, RealArray]:
        """As 3GPP has it, every other mast is passed in reverse, so that the shift never jumps."""
        spacing = self.track.spacing_m
        passed, along = np.divmod(places[..., None], spacing)
        rays = self.track.rays(spacing / 2 - along)
        farthest = np.hypot(spacing / 2, self.track.distance_m)
        return rays, (1 - 2 * (passed % 2)) * (farthest - rays.distances)


@lru_cache(maxsize=16)
def _mean_spectrum(track: Track) -> tuple[RealArray, RealArray]:
    """Doppler shifts from 0 to 1, as shares of the maximum, and the power near each."""
    rays = track.survey()
    return merge_lines(1.0, rays.cosines, rays.powers)
