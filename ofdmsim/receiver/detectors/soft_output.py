"""What the detectors share: views of a snapshot, and LLRs and posterior moments from them.

A symbol on subcarrier n reaches subcarrier m with the gain

    sum_term L[term, m - n] spectra[term, n],    L = DFT(basis exp(j 2 pi cfo q / N)) / N

For a channel that is constant over the symbol, L[m - n] is the Dirichlet kernel mu(cfo + n - m).
`Subcarriers` counts this ICI as noise; `BandedChannel` keeps the near ICI and cancels the rest.
A stream is one antenna of the user who owns the subcarrier. See docs/methods/soft_detection.md.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from ofdmsim.channel.model import WHOLE, Response
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import centring, cfo_ramp, derotate, sum_tones, to_subcarriers
from ofdmsim.numerics.arrays import Array, ComplexArray, IntArray, RealArray, as_rows, chunks, power
from ofdmsim.numerics.caching import remembered
from ofdmsim.receiver.detectors.propagation import (
    BandedSystem,
    SymbolPosterior,
    energy_of,
    plus_signal,
    posterior,
)
from ofdmsim.receiver.records import Decisions, Snapshot


def ici_coefficients(basis: RealArray, cfo: RealArray) -> ComplexArray:
    """L (..., term, m - n) for offsets (...). Without any offset, one table is shared by all."""
    if not cfo.any():
        shared = _spectra_of(np.asarray(basis, float))
        return np.broadcast_to(shared, (*cfo.shape, *basis.shape))
    ramps = cfo_ramp(cfo, basis.shape[1])[..., None, :]
    return np.asarray(scipy.fft.fft(ramps * basis, norm="forward"))


@remembered(8)
def _spectra_of(basis: RealArray) -> ComplexArray:
    return np.asarray(scipy.fft.fft(basis, norm="forward"))


def direct_gains(response: Response) -> ComplexArray:
    """The gain from each subcarrier to itself: (..., rx, tx, subcarrier)."""
    samples = response.basis.shape[1]
    means = cfo_ramp(response.cfo, samples)[..., None, :] @ response.basis.T / samples
    kind = np.result_type(response.spectra, np.complex64)
    return np.asarray(means.astype(kind, copy=False) @ response.spectra)[..., 0, :]


def leaked_power(response: Response, energy: RealArray, tuning: RealArray) -> RealArray:
    """The power that each subcarrier gets from all the others, for uncorrelated symbols.

    `energy` (batch, tx, subcarrier) is the symbols' variance. Each antenna is demodulated once for
    each offset in `tuning` (batch, rx, tuning), which gives (batch, rx, tuning, subcarrier).
    """
    spectra, basis = response.spectra, response.basis
    samples = basis.shape[1]
    # Neighbouring links with one offset, such as a user's, have one kernel.
    changes = (np.diff(response.cfo, axis=-1) != 0).any(axis=(0, 1))
    firsts = np.flatnonzero(np.append(True, changes))
    relative = response.cfo[:, :, None, firsts] - tuning[..., None]
    kernels = ici_coefficients(basis, relative).copy()
    kernels[..., 0] = 0
    weighted = spectra * energy[:, None, :, None]
    total = np.zeros((*tuning.shape, samples), complex)
    for term in range(len(basis)):  # with the terms before it, which count twice, and itself
        counts = np.append(np.full(term, 2), 1)[:, None]
        sent = weighted[..., term, None, :] * spectra[..., : term + 1, :].conj()
        sent = counts * np.add.reduceat(sent, firsts, axis=2)
        spread = kernels[..., term, None, :] * kernels[..., : term + 1, :].conj()
        total += (scipy.fft.fft(spread) * scipy.fft.fft(sent)[:, :, None]).sum(axis=(3, 4))
    return np.asarray(np.maximum(scipy.fft.ifft(total).real, 0))


# ---- One subcarrier at a time


@dataclass(frozen=True)
class Subcarriers:
    """y = H x + noise on each subcarrier, with ICI as noise. Known streams have zero columns."""

    received: ComplexArray  # (batch, subcarrier, rx)
    matrix: ComplexArray  # (batch, subcarrier, rx, stream)
    noise_variance: RealArray  # (batch,)

    def system(self, snapshot: Snapshot) -> BandedSystem:
        span = snapshot.waveform.span
        own = span if self.received.shape[1] == snapshot.waveform.subcarriers else WHOLE
        channel = self.matrix[:, own].transpose(0, 2, 3, 1)[:, :, :, None]
        noise = self.noise_variance.astype(np.float32)[:, None].repeat(channel.shape[-1], axis=1)
        if snapshot.crosstalk is not None:
            noise += snapshot.crosstalk[:, span]
        return BandedSystem(channel, self.received[:, own].swapaxes(1, 2), noise)


def split_subcarriers(snapshot: Snapshot) -> Subcarriers:
    """Subtract the known symbols, undo each user's offset at each antenna, and transform.

    It covers the subcarriers that the response does.
    """
    response, waveform, band = snapshot.response, snapshot.waveform, snapshot.response.band
    batch, rx, samples = snapshot.received.shape
    data, owner = snapshot.data[:, None, :, band], snapshot.owner[:, band]
    only_data, noise = band == waveform.span and snapshot.only_data, snapshot.noise_variance
    if response.is_steady:  # there is no ICI
        diagonal = response.spectra[:, :, :, 0]
        spectrum = snapshot.spectrum
        received = (to_subcarriers(snapshot.received) if spectrum is None else spectrum)[..., band]
        if not only_data:
            received = received - (diagonal * snapshot.symbols[:, None, :, band]).sum(axis=2)
            diagonal = diagonal * data
        received = received[:, :, None]
    else:
        residual = snapshot.received
        if not only_data:
            residual = residual - response.apply(snapshot.symbols)
        common = user_tuning(response.cfo, waveform)
        ramps = cfo_ramp(-common, samples, np.result_type(residual, np.complex64))
        received = to_subcarriers(residual[:, :, None] * ramps)[..., band]
        leftover = response.cfo - common[:, :, waveform.user_of_tx]
        diagonal = direct_gains(replace(response, cfo=leftover)) * data
        leaked = response.link_energy() * data - power(diagonal)
        noise = noise + np.maximum(leaked.sum(axis=(1, 2, 3)), 0) / (rx * len(waveform.band))
    return Subcarriers(
        of_owner(received[:, :, :, None], owner)[..., 0],
        of_owner(diagonal.reshape(batch, rx, waveform.users, waveform.user_tx, -1), owner),
        noise,
    )


def user_tuning(cfo: RealArray, waveform: Waveform) -> RealArray:
    """The mean offset of each user's links: (batch, rx, tx) gives (batch, rx, user)."""
    return np.asarray(cfo.reshape(*cfo.shape[:2], waveform.users, -1).mean(axis=-1))


def of_owner(values: Array, owner: IntArray) -> Array:
    """(batch, rx, user, stream, subcarrier) gives the owner's (batch, subcarrier, rx, stream)."""
    if values.shape[2] == 1:
        return values[:, :, 0].transpose(0, 3, 1, 2)
    batch, subcarrier = np.arange(len(owner))[:, None], np.arange(owner.shape[1])
    return values[batch, :, np.maximum(owner, 0), :, subcarrier]


def hard_decisions(streams: ComplexArray, snapshot: Snapshot) -> Decisions:
    """From the points (batch, subcarrier, stream) that were decided where there are data."""
    return Decisions(
        snapshot.fill(np.tile(streams.swapaxes(1, 2), (1, snapshot.waveform.users, 1)))
    )


# ---- Soft output. Arrays from here on cover the subcarriers from the band's first to its last


def detect_softly(
    system: BandedSystem, snapshot: Snapshot, jointly: bool, sweeps: int = 1
) -> Decisions:
    waveform, moments = snapshot.waveform, snapshot.needs != "llrs"
    found = posterior(
        system,
        priors_of(snapshot),
        waveform.constellation,
        jointly,
        sweeps,
        moments,
        waveform.guard,
    )
    return soft_decisions(found, snapshot)


def detect_subcarriers(view: Subcarriers, snapshot: Snapshot, jointly: bool) -> Decisions:
    return detect_softly(view.system(snapshot), snapshot, jointly)


def soft_decisions(found: SymbolPosterior, snapshot: Snapshot) -> Decisions:
    """From a posterior on the whole FFT. The hard decisions are the signs of the extrinsic LLRs."""
    waveform, data, symbols = snapshot.waveform, snapshot.data, snapshot.symbols
    llrs, mean, covariance = found.llrs, found.mean, found.covariance
    llrs = _each_user(llrs, waveform)
    if snapshot.needs == "llrs":
        return Decisions(symbols, ratios=llrs)
    mean, variance = _each_user(mean, waveform), _each_user(found.variance, waveform)
    if not snapshot.only_data:
        llrs, mean, variance = llrs * data[..., None], snapshot.fill(mean), variance * data
        by_user = data.reshape(len(data), waveform.users, waveform.user_tx, -1)
        streams = np.asarray(by_user.any(axis=1))
        covariance = covariance * (streams[:, None] & streams[:, :, None])
    if snapshot.needs == "all":
        points = waveform.constellation.points.astype(np.complex64)
        symbols = snapshot.fill(points[waveform.constellation.pack(llrs < 0)])
    return Decisions(symbols, mean, variance, llrs, covariance)


def _each_user(streams: Array, waveform: Waveform) -> Array:
    """On every user's antennas, whoever the owner is."""
    return streams if waveform.users == 1 else np.concatenate([streams] * waveform.users, axis=1)


def priors_of(snapshot: Snapshot) -> RealArray:
    assert snapshot.priors is not None
    return by_stream(snapshot.priors, snapshot)


def by_stream(values: Array, snapshot: Snapshot) -> Array:
    """(batch, tx, subcarrier, ...) gives the owner's (batch, stream, subcarrier, ...)."""
    waveform, span = snapshot.waveform, snapshot.waveform.span
    if waveform.users == 1:
        return values[:, :, span]
    by_user = values.reshape(len(values), waveform.users, waveform.user_tx, *values.shape[2:])
    owner = np.maximum(snapshot.owner[:, span], 0)
    chosen = by_user[np.arange(len(values))[:, None], owner, :, np.arange(span.start, span.stop)]
    return np.asarray(chosen.swapaxes(1, 2))


def by_antenna(values: Array, snapshot: Snapshot) -> Array:
    """The inverse of `by_stream` where there are data, with 0 elsewhere."""
    waveform, data = snapshot.waveform, snapshot.data
    whole = np.zeros((*data.shape, *values.shape[3:]), values.dtype)
    for user in range(waveform.users):
        whole[:, user * waveform.user_tx : (user + 1) * waveform.user_tx, waveform.span] = values
    if not snapshot.only_data:
        whole[~data] = 0
    return whole


def with_known(values: ComplexArray, snapshot: Snapshot) -> ComplexArray:
    """Whole symbols (batch, tx, subcarrier), from the data symbols by stream."""
    whole = by_antenna(values, snapshot)
    return whole if snapshot.only_data else np.asarray(whole + snapshot.symbols)


# ---- A time-varying channel as a banded matrix


# ICI power over the noise, from which one more neighbour on each side is collected.
_WORTH_COLLECTING = np.array([0.15, 1.5, 6.0])
_DISTANCES = np.arange(-12, 13)
_FAR_SHARES = ((_DISTANCES != 0) / (_DISTANCES**2 + 4.0)).astype(np.float32)
_FAR_SHARES /= _FAR_SHARES.sum()


class _Leakage(NamedTuple):
    """What follows from a response's basis and offsets alone."""

    taps: ComplexArray  # (batch, rx, tx, term, shift): L, around the middle shift
    powers: RealArray  # (term,): of the basis
    beyond: RealArray  # (step, batch, tx, term): the power of L beyond the reach, over rx
    reaches: IntArray  # (step, batch): the neighbours on each side, at each step of the ICI
    steady: int  # 1 if the first term alone is the direct gain, and it causes no ICI; else 0
    senders: list[slice]  # runs of antennas with the same offsets
    envelopes: ComplexArray  # (batch, rx or 1, term * sender, sample), with the `centring`


@remembered(4)
def _leakage(basis: RealArray, cfo: RealArray) -> _Leakage:
    steps, size = np.arange(len(_WORTH_COLLECTING) + 1)[:, None], basis.shape[1]
    reaches = steps + (steps > 0) * np.rint(abs(cfo).max(axis=(1, 2))).astype(int)
    reaches = np.minimum(reaches, (size - 1) // 2)
    shifts, powers = np.arange(-reaches.max(), reaches.max() + 1), (basis**2).mean(axis=1)
    own = cfo[:1] if (cfo == cfo[:1]).all() else cfo
    own = own[:, :1] if (own == own[:, :1]).all() else own
    taps = ici_coefficients(basis, own)[..., shifts]
    steady = Response(taps, basis[:1], cfo).is_steady and (abs(basis[1:].mean(axis=1)) < 1e-9).all()
    inside = abs(shifts) <= reaches[..., None]
    collected = (power(taps).mean(axis=1) * inside[:, :, None, None]).sum(axis=-1)
    firsts = np.flatnonzero(np.append(True, np.diff(own, axis=-1).any(axis=(0, 1))))
    ramps = cfo_ramp(own[:, :, None, firsts], size, np.complex64)
    envelopes = ramps * (basis * centring(size)).astype(np.complex64)[:, None]
    envelopes = envelopes.reshape(*own.shape[:2], -1, size)
    return _Leakage(
        np.broadcast_to(taps.astype(np.complex64), (*cfo.shape, *taps.shape[3:])),
        powers.astype(np.float32),
        (np.maximum(powers - collected, 0) / cfo.shape[1]).astype(np.float32),
        reaches,
        int(steady),
        [slice(*ends) for ends in pairwise([*firsts.tolist(), cfo.shape[2]])],
        np.broadcast_to(envelopes, (len(cfo), *envelopes.shape[1:])),
    )


@dataclass(frozen=True)
class BandedChannel:
    """The terms' powers are taken to add up, as the basis is all but orthogonal."""

    snapshot: Snapshot  # `tuned`
    leakage: _Leakage
    near: ComplexArray  # (batch, rx, stream, shift, subcarrier)
    energies: RealArray  # (batch, tx, term, subcarrier): of the data's spectra, over the antennas
    beyond: RealArray  # (batch, tx, term): the part of that which an antenna gets beyond `near`
    ici: RealArray  # (batch,): all ICI, over the noise

    @classmethod
    def of(cls, snapshot: Snapshot) -> "BandedChannel":
        """Each OFDM symbol has its own reach, so that none depends on the others in its batch."""
        from ofdmsim.receiver.detectors.banded_kernels import collect_near

        snapshot, waveform = tuned(snapshot), snapshot.waveform
        response, data = snapshot.response, as_rows(snapshot.data, bool)[..., waveform.span]
        spectra, leakage = response.spectra, _leakage(response.basis, response.cfo)
        batch, rx, tx, terms, size = spectra.shape
        energies = np.empty((batch, tx, terms, size), np.float32)
        ici = (energy_of(spectra, data, energies) * leakage.beyond[0]).sum(axis=(1, 2))
        ici = ici / (waveform.users * waveform.user_subcarriers * snapshot.noise_variance)
        step = _WORTH_COLLECTING.searchsorted(ici), np.arange(batch)
        reach, near = leakage.reaches[step], spectra[:, :, :, :1]
        if (most := max(reach.tolist())) or not (leakage.steady and snapshot.only_data):
            near = np.empty((batch, rx, waveform.user_tx, 2 * most + 1, size), np.complex64)
            collect_near(spectra, data, leakage.taps, reach, near)
        return cls(snapshot, leakage, near, energies, leakage.beyond[step], ici)

    def system(self, mean: ComplexArray, variance: RealArray) -> BandedSystem:
        """Far ICI is cancelled with these means, and their variance counts as noise."""
        from ofdmsim.receiver.detectors.banded_kernels import add_far_ici

        snapshot, waveform, steady = self.snapshot, self.snapshot.waveform, self.leakage.steady
        (shifts, size), period, span = self.near.shape[3:], waveform.subcarriers, waveform.span
        first, last = span.start - shifts // 2, span.stop + shifts // 2
        wraps = first < 0 or last > period
        reached = np.arange(first, last) % period if wraps else slice(first, last)
        noise = snapshot.noise_variance.astype(np.float32)[:, None].repeat(last - first, axis=1)
        if snapshot.crosstalk is not None:
            noise += snapshot.crosstalk[:, reached]
        variance = as_rows(_each_user(variance, waveform), np.float32)
        room = np.empty(size + shifts + len(_FAR_SHARES) - 2, np.float32)
        add_far_ici(self.energies, self.beyond, variance, _FAR_SHARES, period, room, noise)
        symbols = mean if snapshot.only_data else with_known(mean, snapshot)[..., span]
        received = self._without_ici(as_rows(symbols, np.complex64)[:, None])
        if steady and not snapshot.only_data:
            direct = snapshot.response.spectra[:, :, :, :1]
            known = snapshot.symbols[:, None, :, span]
            received[..., span] = plus_signal(received[..., span], direct, known, -1)
        received = received[..., reached]
        if shifts > steady:
            received = plus_signal(
                received, self.near, mean[:, None], 1, shifts // 2 if steady else -1
            )
        return BandedSystem(self.near, received, noise)

    def _without_ici(self, symbols: ComplexArray) -> ComplexArray:
        """The spectrum less the symbols' signal through all terms but a steady one."""
        from ofdmsim.receiver.detectors.banded_kernels import add_signal

        snapshot, leakage, start = self.snapshot, self.leakage, self.snapshot.waveform.span.start
        spectra, samples = snapshot.response.spectra, snapshot.received
        pieces = [
            (k, own) for k in range(leakage.steady, spectra.shape[3]) for own in leakage.senders
        ]
        envelopes, parts = leakage.envelopes[:, :, leakage.steady :], []
        for part in chunks(len(samples), (1 + len(pieces)) * samples[0].nbytes):
            given, sent = samples[part], symbols[part]
            terms = np.empty((*given.shape[:2], len(pieces), given.shape[2]), np.complex64)
            for index, (k, own) in enumerate(pieces):
                channel = spectra[part, :, own, k, None]
                add_signal(
                    channel, sent[:, :, own], 1.0, start, -1, given[..., :0], terms[:, :, index]
                )
            left = plus_signal(given, sum_tones(terms)[:, :, :, None], envelopes[part], -1)
            parts.append(to_subcarriers(left))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def tuned(snapshot: Snapshot) -> Snapshot:
    """In single precision, on the band, and with each receive antenna's mean offset undone."""
    response, span, cfo = snapshot.response, snapshot.waveform.span, snapshot.response.cfo
    received, symbols, spectrum = snapshot.received, snapshot.symbols, snapshot.spectrum
    spectra = as_rows(
        (response if response.band == span else response.on(span)).spectra, np.complex64
    )
    if cfo.any():
        differences = cfo - cfo[..., :1]
        cfo = differences - differences.mean(axis=-1, keepdims=True)
        received, spectrum = derotate(received, response.cfo[..., 0] - cfo[..., 0]), None
    elif spectra is response.spectra and received.dtype == symbols.dtype == np.complex64:
        return snapshot
    return replace(
        snapshot,
        received=received.astype(np.complex64, copy=False),
        symbols=symbols.astype(np.complex64, copy=False),
        response=Response(spectra, response.basis, cfo, span),
        spectrum=spectrum,
    )
