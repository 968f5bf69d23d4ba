"""What the detectors share: views of a snapshot, and LLRs and posterior moments from them.

A symbol on subcarrier n reaches subcarrier m with the gain

    sum_term L[term, m - n] spectra[term, n],    L = DFT(basis exp(j 2 pi cfo q / N)) / N

For a channel that is constant over the symbol, L[m - n] is the Dirichlet kernel mu(cfo + n - m).
`Subcarriers` counts this ICI as noise; `BandedChannel` keeps the near ICI and cancels the rest.
A stream is one antenna of the user who owns the subcarrier. See docs/methods/soft_detection.md.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy

from ofdmsim.channel.model import Response
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import Constellation, centring, cfo_ramp, to_subcarriers
from ofdmsim.numerics.arrays import Array, ComplexArray, IntArray, RealArray, power
from ofdmsim.receiver.records import Decisions, Snapshot


def ici_coefficients(basis: RealArray, cfo: RealArray) -> ComplexArray:
    """L (..., term, m - n) for offsets (...). Without any offset, one table is shared by all."""
    if not cfo.any():
        shared = _spectra_of(np.asarray(basis, float).tobytes(), len(basis))
        return np.broadcast_to(shared, (*cfo.shape, *basis.shape))
    ramps = cfo_ramp(cfo, basis.shape[1])[..., None, :]
    return np.asarray(scipy.fft.fft(ramps * basis, norm="forward"))


@lru_cache(maxsize=8)
def _spectra_of(basis: bytes, terms: int) -> ComplexArray:
    return np.asarray(scipy.fft.fft(np.frombuffer(basis).reshape(terms, -1), norm="forward"))


def direct_gains(response: Response) -> ComplexArray:
    """The gain from each subcarrier to itself: (..., rx, tx, subcarrier)."""
    samples = response.basis.shape[1]
    ramps = cfo_ramp(response.cfo, samples)[..., None, :]
    return np.asarray((ramps @ response.basis.T / samples) @ response.spectra)[..., 0, :]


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


def split_subcarriers(snapshot: Snapshot) -> Subcarriers:
    """Subtract the known symbols, undo each user's offset at each antenna, and transform."""
    response, waveform = snapshot.response, snapshot.waveform
    batch, rx, samples = snapshot.received.shape
    by_user = (batch, rx, waveform.users, waveform.user_tx)
    common = user_tuning(response.cfo, waveform)
    if len(response.basis) == 1 and np.ptp(response.basis) == 0 and not response.cfo.any():
        diagonal = response.spectra[:, :, :, 0] * response.basis[0, 0]  # there is no ICI
        pilots = (diagonal * snapshot.symbols[:, None]).sum(axis=2) if snapshot.symbols.any() else 0
        received = (to_subcarriers(snapshot.received) - pilots)[:, :, None]
        received = np.broadcast_to(received, (*by_user[:3], samples))
        diagonal, ici = diagonal * snapshot.data[:, None], 0.0
    else:
        residual = snapshot.received - response.apply(snapshot.symbols)
        received = to_subcarriers(residual[:, :, None] * cfo_ramp(-common, samples))
        leftover = response.cfo - common[:, :, waveform.user_of_tx]
        diagonal = direct_gains(replace(response, cfo=leftover)) * snapshot.data[:, None]
        leaked = response.link_energy() * snapshot.data[:, None] - power(diagonal)
        ici = np.maximum(leaked.sum(axis=(1, 2, 3)), 0) / (rx * len(waveform.band))
    return Subcarriers(
        of_owner(received[:, :, :, None], snapshot.owner)[..., 0],
        of_owner(diagonal.reshape(*by_user, samples), snapshot.owner),
        snapshot.noise_variance + ici,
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


STRONGEST_PRIOR = 15.0  # leaves single precision room to tell a bit's extrinsic LLR from it
LEAST_NOISE = 1e-5  # of the signal: single precision cannot solve a system that is any cleaner
_DAMPING = 0.8  # of the way to the moments just found: a whole step can oscillate


@dataclass(frozen=True)
class BandedSystem:
    """Some OFDM symbols as y = H x + noise, with a banded H.

    Subcarrier n arrives on the received subcarriers n to n + shifts - 1. Known symbols have zero
    columns.
    """

    channel: ComplexArray  # (batch, rx, stream, shift, subcarrier)
    residual: ComplexArray  # (batch, rx, received subcarrier): y less the signal of `mean`
    noise: RealArray  # (batch, received subcarrier)
    mean: ComplexArray  # (batch, stream, subcarrier)

    @classmethod
    def of(cls, view: Subcarriers, snapshot: Snapshot) -> "BandedSystem":
        """Each subcarrier alone."""
        span = snapshot.waveform.span
        channel = view.matrix[:, span].transpose(0, 2, 3, 1)[:, :, :, None]
        noise = np.broadcast_to(view.noise_variance[:, None], channel[:, 0, 0, 0].shape)
        if snapshot.crosstalk is not None:
            noise = noise + snapshot.crosstalk[:, span]
        mean = np.zeros(channel[:, 0, :, 0].shape, np.complex64)
        return cls(channel, view.received[:, span].swapaxes(1, 2), noise, mean)

    @property
    def least_noise(self) -> RealArray:
        """What single precision can resolve: (batch, 1)."""
        _, rx, _, shifts, size = self.channel.shape
        signal = power(self.channel[:, :, :, shifts // 2]).sum(axis=(1, 2, 3)) / (size * rx)
        return np.asarray(LEAST_NOISE * signal[:, None])

    @property
    def weights(self) -> RealArray:
        return np.asarray(1 / (self.noise + self.least_noise))


@dataclass(frozen=True)
class SymbolPosterior:
    mean: ComplexArray  # (batch, stream, subcarrier)
    covariance: ComplexArray  # (batch, stream, stream, subcarrier)
    llrs: RealArray  # (batch, stream, subcarrier, bit), extrinsic

    def decisions(self, snapshot: Snapshot) -> Decisions:
        """The hard decisions are the signs of the extrinsic LLRs."""
        waveform, data = snapshot.waveform, by_stream(snapshot.data, snapshot)
        points = waveform.constellation.points[waveform.constellation.pack(self.llrs < 0)]
        shape = (*self.covariance.shape[:3], waveform.subcarriers)
        covariance = np.zeros(shape, np.complex64)
        covariance[..., waveform.span] = self.covariance
        if not data.all():
            covariance[..., waveform.span] *= data[:, None] & data[:, :, None]
        return Decisions(
            with_known(points, snapshot),
            with_known(self.mean, snapshot),
            by_antenna(np.einsum("bttn->btn", self.covariance).real, snapshot),
            by_antenna(self.llrs, snapshot),
            covariance,
        )


def posterior(
    system: BandedSystem,
    priors: RealArray,
    constellation: Constellation,
    jointly: bool,
    sweeps: int = 1,
) -> SymbolPosterior:
    """`jointly` enumerates a subcarrier's streams; otherwise an LMMSE filter separates them."""
    from ofdmsim.numerics.lane_kernels import LANES, from_lanes, to_lanes
    from ofdmsim.receiver.detectors import soft_kernels as kernels

    (batch, _, streams, _, size), weights = system.channel.shape, system.weights
    found = SymbolPosterior(
        np.empty(system.mean.shape, np.complex64),
        np.empty((batch, streams, streams, size), np.complex64),
        np.empty(priors.shape, np.float32),
    )
    demapper = kernels.new_demapper(streams, constellation)
    scratch = kernels.new_scratch(system.channel.shape)
    outputs = [np.empty((*a.shape[1:], LANES), a.dtype) for a in (found.covariance, found.llrs)]
    for start in range(0, batch, LANES):
        part = slice(start, start + LANES)
        given = (system.channel, system.residual, weights, priors, system.mean)
        inputs = [to_lanes(values[part]) for values in given]
        lanes = kernels.LaneSystem._make([*inputs, *outputs, bool(priors[part].any())])
        kernels.propagate(lanes, scratch, demapper, jointly, sweeps, _DAMPING)
        for name, values in vars(found).items():
            from_lanes(getattr(lanes, name), values[part])
    return found


def detect_subcarriers(view: Subcarriers, snapshot: Snapshot, jointly: bool) -> Decisions:
    system, constellation = BandedSystem.of(view, snapshot), snapshot.waveform.constellation
    return posterior(system, priors_of(snapshot), constellation, jointly).decisions(snapshot)


def moments(llrs: RealArray, constellation: Constellation) -> tuple[ComplexArray, RealArray]:
    """The mean and variance of symbols, from LLRs (batch, stream, subcarrier, bit)."""
    from ofdmsim.numerics.lane_kernels import LANES, from_lanes, to_lanes
    from ofdmsim.receiver.detectors.soft_kernels import new_demapper, soft_symbols

    results = np.zeros(llrs.shape[:3], np.complex64), np.ones(llrs.shape[:3], np.float32)
    if not llrs.any():
        return results
    lanes: list[Array] = [np.empty((*llrs.shape[1:3], LANES), result.dtype) for result in results]
    demapper = new_demapper(llrs.shape[1], constellation)
    for start in range(0, len(llrs), LANES):
        soft_symbols(demapper, to_lanes(llrs[start : start + LANES]), *lanes)
        for values, result in zip(lanes, results, strict=True):
            from_lanes(values, result[start : start + LANES])
    return results


def priors_of(snapshot: Snapshot) -> RealArray:
    assert snapshot.priors is not None
    return np.clip(by_stream(snapshot.priors, snapshot), -STRONGEST_PRIOR, STRONGEST_PRIOR)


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
    if not data[:, :, waveform.span].all():
        whole[~data] = 0
    return whole


def with_known(values: ComplexArray, snapshot: Snapshot) -> ComplexArray:
    """Whole symbols (batch, tx, subcarrier), from the data symbols by stream."""
    return np.asarray(by_antenna(values, snapshot) + snapshot.symbols)


# ---- A time-varying channel as a banded matrix


# ICI power over the noise, from which one more neighbour on each side is collected.
_WORTH_COLLECTING = (0.15, 1.5, 6.0)
_DISTANCES = np.arange(-12, 13)
_FAR_SHARES = (_DISTANCES != 0) / (_DISTANCES**2 + 4.0)
_FAR_SHARES /= _FAR_SHARES.sum()


@dataclass(frozen=True)
class BandedChannel:
    snapshot: Snapshot  # with each receive antenna's mean offset undone
    near: ComplexArray  # (batch, rx, stream, shift, subcarrier)
    far: RealArray  # (batch, stream, subcarrier): the power that leaks beyond it
    ici: RealArray  # (batch,): all ICI, over the noise

    @classmethod
    def of(cls, snapshot: Snapshot) -> "BandedChannel":
        """Each OFDM symbol has its own reach, so that none depends on the others in its batch."""
        snapshot = _tuned(snapshot)
        response, waveform = snapshot.response, snapshot.waveform
        (rx, size), span = snapshot.received.shape[1:], waveform.span
        spectra, data = response.spectra[..., span], snapshot.data[..., span]
        spectra = spectra if data.all() else spectra * data[:, None, :, None]
        cfo = response.cfo if response.cfo.any() else response.cfo[:1, :1, :1]
        kernels = ici_coefficients(response.basis, cfo).astype(np.complex64)
        energies = power(spectra)  # the terms' powers add up, as the basis is all but orthogonal
        whole = (response.basis**2).mean(axis=1).astype(np.float32)
        leaked = (energies.sum(axis=-1) * (whole - power(kernels[..., 0]))).sum(axis=(1, 2, 3))
        leaked /= rx * waveform.users * waveform.user_subcarriers * snapshot.noise_variance
        reach = np.searchsorted(_WORTH_COLLECTING, leaked)
        reach += (reach > 0) * np.rint(abs(cfo).max(axis=(1, 2))).astype(int)
        reach = np.minimum(reach, (size - 1) // 2)
        shifts = np.arange(-reach.max(), reach.max() + 1)
        near = kernels[..., shifts] * (abs(shifts) <= reach[:, None])[:, None, None, None]
        beyond = np.maximum(whole - power(near).sum(axis=-1), 0)
        far = (beyond[..., None, :] @ energies)[..., 0, :].mean(axis=1)
        channel = np.ascontiguousarray(near.swapaxes(-1, -2)) @ spectra
        if waveform.users > 1:  # all but the owner's are 0
            channel = channel.reshape(len(far), rx, waveform.users, -1, *channel.shape[3:]).sum(
                axis=2
            )
            far = far.reshape(len(far), waveform.users, waveform.user_tx, -1).sum(axis=1)
        return cls(snapshot, channel, far, leaked)

    def system(self, mean: ComplexArray, variance: RealArray) -> BandedSystem:
        """Far ICI is cancelled with these means, and their variance counts as noise."""
        snapshot, waveform = self.snapshot, self.snapshot.waveform
        shifts, width = self.near.shape[3:]
        reached = np.arange(width + shifts - 1) - shifts // 2 + waveform.span.start
        reached %= waveform.subcarriers
        residual = snapshot.received - snapshot.response.apply(with_known(mean, snapshot))
        residual *= centring(waveform.subcarriers).astype(np.complex64)
        uncancelled = np.zeros((len(mean), waveform.subcarriers), np.float32)
        uncancelled[:, waveform.span] = (self.far * variance).sum(axis=1)
        uncancelled = scipy.ndimage.convolve1d(uncancelled, _FAR_SHARES, mode="wrap")
        if snapshot.crosstalk is not None:
            uncancelled += snapshot.crosstalk
        noise = snapshot.noise_variance[:, None] + uncancelled[:, reached]
        return BandedSystem(self.near, scipy.fft.fft(residual).take(reached, axis=-1), noise, mean)


def _tuned(snapshot: Snapshot) -> Snapshot:
    """In single precision, and with each receive antenna's mean offset undone."""
    response, received = snapshot.response, snapshot.received.astype(np.complex64, copy=False)
    tuning = response.cfo.mean(axis=-1)
    if tuning.any():
        steady = tuning[:1] if (tuning == tuning[:1]).all() else tuning
        received = received * cfo_ramp(-steady, received.shape[-1]).astype(np.complex64)
    spectra = response.spectra.astype(np.complex64, copy=False)
    return replace(
        snapshot,
        received=received,
        symbols=snapshot.symbols.astype(np.complex64, copy=False),
        response=replace(response, spectra=spectra, cfo=response.cfo - tuning[..., None]),
    )
