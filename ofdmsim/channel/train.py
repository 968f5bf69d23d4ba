"""High-speed train channels: unfaded rays with time-varying Doppler shifts (docs/channels.md).

A ray's phase is 2 pi / wavelength times the distance by which its path has shortened, which is the
integral of its Doppler shift. Delays count from the nearest head, which a modem's timing follows.

A terminal that locks to the downlink sends with the offset at which it hears it: the mean of the
rays' shifts, weighted by their powers. That one offset is added to every ray of its uplink.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from ofdmsim.channel.fading import Links, Paths, Profile, Stretch, merge_lines
from ofdmsim.numerics.arrays import RealArray
from ofdmsim.numerics.bases import interpolation_nodes
from ofdmsim.numerics.streams import Streams

_PLACES = 4096  # at which the track is sampled for its averages


class Rays(NamedTuple):
    """Each is (..., head)."""

    distances: RealArray  # in metres
    powers: RealArray  # they sum to 1
    cosines: RealArray  # of the angle between the ray and the track

    @property
    def detours(self) -> RealArray:
        """The metres by which each is longer than the shortest."""
        return np.asarray(self.distances - self.distances.min(axis=-1, keepdims=True))

    @property
    def mean_cosine(self) -> RealArray:
        """Weighted by power: (..., 1)."""
        return np.asarray((self.powers * self.cosines).sum(axis=-1, keepdims=True))


@dataclass(frozen=True)
class Track:
    spacing_m: float
    distance_m: float
    heads: int = 1  # how many of the nearest remote radio heads are received
    exponent: float = 2.0  # of the path loss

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
        powers = distances**-self.exponent
        return Rays(distances, powers / powers.sum(axis=-1, keepdims=True), ahead / distances)

    def survey(self) -> Rays:
        """The rays at evenly spread places between two heads: (place, head)."""
        places = (np.arange(_PLACES) + 0.5) / _PLACES * self.spacing_m
        return self.rays(self.nearest_heads(places) - places[:, None])

    def mean_shortening(self, places: RealArray) -> RealArray:
        """The integral along the track of the rays' mean cosine. It is even about each head."""
        from_head = np.abs(places % self.spacing_m - self.spacing_m / 2)
        return np.asarray(_mean_shortening(self)(from_head))


TRACKS = {
    "open_space": Track(700, 150),  # TS 38.104, annex G.3, scenario 1
    "tunnel": Track(300, 2),  # scenario 3
    "sfn": Track(700, 150, heads=4),
}


class PathLoss(NamedTuple):
    reference_m: float  # the distance from one head at which the level is 1
    highest: float  # the level beyond which power control holds it


@dataclass(frozen=True)
class Train:
    doppler: float  # the bound on a ray's shift at the receiver; half is the terminal's, if locked
    track: Track
    metres_per_symbol: float
    samples_per_metre: float  # of delay
    locked: bool = False  # whether the transmitter locks its frequency to the opposite link
    route: int | None = None  # on a drive: the symbols from one trial's start to the next one's
    loss: PathLoss | None = None  # if None, the received power is the same everywhere

    def rays_at(self, trial: int, symbols: RealArray) -> Rays:
        """At these times of a drive's trial."""
        places = self.metres_per_symbol * (trial * (self.route or 0) + symbols)
        return self.track.rays(self.track.nearest_heads(places) - places[..., None])

    def level(self, rays: Rays) -> RealArray:
        """The power of all the heads together: (...)."""
        if self.loss is None:
            return np.ones(rays.distances.shape[:-1])
        each = (rays.distances / self.loss.reference_m) ** -self.track.exponent
        return np.asarray(np.minimum(each.sum(axis=-1), self.loss.highest))

    def correlation(self, symbols: int, lags: RealArray) -> RealArray:
        """From the Doppler spectrum averaged over the track, which is symmetric."""
        shares, weights = _mean_spectrum(self.track, self.locked)
        tones = 2 * np.pi * self.doppler * shares
        return np.asarray(np.cos(np.multiply.outer(symbols + lags, tones)) @ weights)

    def profile(self) -> Profile:
        """A path for each head. With several, each draw has delays and powers of its own."""
        heads, rays = self.track.heads, self.track.survey()
        mean = np.average(rays.detours, weights=rays.powers) * self.samples_per_metre
        return Profile(np.full(heads, mean if heads > 1 else 0.0), np.full(heads, 1 / heads))

    def mean_profile(self, step: float) -> Profile | None:
        """The power by delay, averaged over the track, on taps `step` samples apart."""
        if self.track.heads == 1:
            return None
        rays = self.track.survey()
        position = rays.detours.ravel() * self.samples_per_metre / step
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
        if self.route:
            origins = self.metres_per_symbol * self.route * np.reshape(streams.trials, (-1, 1, 1))
        symbols = np.arange(stretch.start, stretch.stop)[:, None]
        places = origins + self.metres_per_symbol * (symbols + stretch.within(nodes))
        # A symbol keeps one set of heads and of delays: those of its middle.
        middles = origins + self.metres_per_symbol * (symbols + 0.5)  # (trial, symbol, 1)
        if track.heads == 1 and not self.route:
            rays, shortened = self._pass_one_mast(places)
        else:
            rays = track.rays(track.nearest_heads(middles) - places[..., None])
            shortened = -rays.distances
            if self.locked:  # with one head, the two halves of the shift are the same
                shortened = (shortened + track.mean_shortening(places)[..., None]) / 2
        waves_per_metre = self.doppler / self.metres_per_symbol if self.doppler else 0.0
        gains = np.sqrt(track.heads * rays.powers * self.level(rays)[..., None]) * np.exp(
            2j * np.pi * waves_per_metre * shortened
        )
        terms = np.swapaxes(gains, -1, -2) @ to_terms  # (trial, symbol, head, term)
        phases = streams.draw("direct rays", links.ray_phases)
        coefficients = terms[:, :, None, None] * np.exp(1j * phases)[:, None, ..., None]
        if track.heads == 1:
            return Paths(coefficients)
        detours = track.rays(track.nearest_heads(middles) - middles[..., None]).detours
        delays = self.samples_per_metre * detours[:, :, None]
        return Paths(coefficients, delays=np.broadcast_to(delays, coefficients.shape[:-1]))

    def _pass_one_mast(self, places: RealArray) -> tuple[Rays, RealArray]:
        """As 3GPP has it, every other mast is passed in reverse, so that the shift never jumps."""
        spacing = self.track.spacing_m
        passed, along = np.divmod(places[..., None], spacing)
        rays = self.track.rays(spacing / 2 - along)
        farthest = np.hypot(spacing / 2, self.track.distance_m)
        return rays, (1 - 2 * (passed % 2)) * (farthest - rays.distances)


@lru_cache(maxsize=16)
def _mean_spectrum(track: Track, locked: bool) -> tuple[RealArray, RealArray]:
    """Doppler shifts from 0 to 1, as shares of the maximum, and the power near each."""
    rays = track.survey()
    shares = (rays.cosines + rays.mean_cosine) / 2 if locked else rays.cosines
    return merge_lines(1.0, shares, rays.powers)


@lru_cache(maxsize=16)
def _mean_shortening(track: Track) -> Callable[[RealArray], RealArray]:
    """From a head to halfway to the next. The knots crowd near the head, where its ray turns."""
    halfway = np.arcsinh(track.spacing_m / 2 / track.distance_m)
    knots = track.distance_m * np.sinh(np.linspace(0, halfway, _PLACES))
    heads = track.spacing_m * (np.arange(track.heads) - (track.heads - 1) // 2)
    rays = track.rays(heads - knots[:, None])
    spline = scipy.interpolate.CubicSpline(knots, rays.mean_cosine[:, 0])
    integral: Callable[[RealArray], RealArray] = spline.antiderivative()
    return integral
