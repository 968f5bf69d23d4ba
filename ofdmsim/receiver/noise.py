"""Noise that is not white: its covariance across the antennas, and whitening for the detector.

The covariance is measured on the pilots (interference rejection combining), or told to a genie.
With R = L L^H on a resource element, its samples and its channel are multiplied by L^-1. ICI is
whitened as the subcarrier that it comes from, which is exact where R changes slowly.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy

from ofdmsim.channel.interferers import Intrusion
from ofdmsim.channel.model import WHOLE, Model, Response
from ofdmsim.errors import InputError, SettingError
from ofdmsim.link.grid import Waveform
from ofdmsim.link.ofdm import cfo_ramp, derotate, to_samples, to_subcarriers
from ofdmsim.numerics.arrays import (
    Array,
    ComplexArray,
    IntArray,
    RealArray,
    hermitian,
    power,
    transform,
)
from ofdmsim.numerics.bases import polynomials
from ofdmsim.numerics.linear_algebra import with_flat_floor
from ofdmsim.receiver.detectors.propagation import LEAST_NOISE
from ofdmsim.receiver.detectors.soft_output import tuned
from ofdmsim.receiver.interface import Estimator
from ofdmsim.receiver.pilots import ici_power, leaves_residuals, pilot_fits
from ofdmsim.receiver.records import Decisions, Detector, Estimate, Observation, Snapshot

_BLOCK = 12  # subcarriers
_WIDTHS = (1, 3, 9)  # in blocks; the whole band is tried too
_LOADING = 1e-9  # of the mean diagonal, which keeps every matrix invertible
_MARGIN = 4  # subcarriers beside the band, from which a detector may collect ICI
_NEGLIGIBLE = 1e-3  # of the noise
_FAR_ICI = 0.17  # the share of a slope's ICI that lands more than three subcarriers away


class RejectsInterference(Estimator):
    """Has the option that gives it a base station's interference rejection."""

    interference: Literal["ignored", "irc"] | None = None
    """`irc` measures the noise's covariance; the default with interferers or unequal antennas."""

    def measures_noise(self) -> bool:
        return self.interference == "irc"

    def check(self, model: Model) -> None:
        if self.measures_noise() and not leaves_residuals(model):
            raise SettingError(
                "the pilots are no more than the channel's unknowns, so they leave no residual to "
                "measure; add pilots, or choose 'ignored'",
                "interference",
            )


@dataclass(frozen=True)
class MeasuredCovariances:
    covariance: ComplexArray  # (trial, subcarrier, rx, rx); beyond the band, that of its edge
    signal: ComplexArray  # (trial, rx, rx): the channel's covariance over the model's power

    def over(self, band: Array) -> ComplexArray:
        """The mean covariance on some subcarriers: (trial, rx, rx)."""
        return np.asarray(self.covariance[:, band].mean(axis=1))


def measure_noise(
    observation: Observation, turns: ComplexArray | None = None
) -> MeasuredCovariances:
    """The covariances of each trial, from its pilots' residuals, as base stations measure them.

    The residuals are averaged over nearby resource blocks. Few give a noisy matrix, and many blur
    a narrow interferer, so each trial takes the width that best predicts held-out ones.
    `turns` (trial, symbol, rx, sample) rotates the residuals first, to undo a CFO correction that
    differs between the antennas.
    """
    model, span = observation.model, observation.model.waveform.span
    subcarriers = np.clip(np.arange(model.waveform.subcarriers), span.start, span.stop - 1)
    covariances, signals = [], []
    for trial, fit in enumerate(pilot_fits(observation)):
        spectra = observation.spectrum[trial, fit.symbols]
        fitted = fit.fitted(spectra)
        residuals = (spectra * fit.known[:, None] - fitted).astype(complex)
        if turns is not None:
            turned = to_subcarriers(to_samples(residuals) * turns[trial, fit.symbols])
            residuals = turned * fit.known[:, None]
        by_block = _smoothed(residuals[..., span], fit.freedom[:, span], model.noise_variance)
        by_block = _at_least(by_block, model.noise_variance + ici_power(model))
        covariances.append(by_block[(subcarriers - span.start) // _BLOCK])
        absorbed = np.tensordot(power(fit.factor).sum(axis=(0, 2)), covariances[-1], 1)
        signals.append(((fitted @ hermitian(fitted)).sum(axis=0) - absorbed) / fit.energy)
    return MeasuredCovariances(np.array(covariances), np.array(signals))


def noise_floor(covariance: ComplexArray) -> RealArray:
    """The equivalent white noise variance (trial,), for a signal from a random direction.

    It is the harmonic mean of the eigenvalues of `covariance` (trial, subcarrier, rx, rx).
    """
    return np.asarray(1 / np.einsum("bnrr->bnr", np.linalg.inv(covariance)).real.mean(axis=(1, 2)))


def _at_least(covariance: ComplexArray, white: float) -> ComplexArray:
    """With no direction quieter than the noise and ICI that the receiver is told of.

    At a high SNR the residuals are mostly the signal's own ICI, and rejecting that would cancel the
    signal (self-nulling). An antenna that has less gain keeps its own, lower level.
    """
    levels = np.sqrt(np.minimum(np.einsum("brr->r", covariance).real / len(covariance), white))
    scale = np.outer(levels, levels)
    values, vectors = np.linalg.eigh(covariance / scale)
    return np.asarray(scale * ((vectors * np.maximum(values, 1)[:, None]) @ hermitian(vectors)))


def _smoothed(residuals: ComplexArray, freedom: RealArray, stated_noise: float) -> ComplexArray:
    """(block, rx, rx), from residuals (symbol, rx, subcarrier) and their degrees of freedom."""
    held_out = np.arange(residuals.shape[-1]) // 2 % 2 == 0  # in pairs, to span the CDM groups
    train, test = (_sums(residuals * own, freedom * own) for own in (~held_out, held_out))
    blocks = len(train[1])
    choices = [(width, True) for width in _WIDTHS if width < blocks]
    choices += [(2 * blocks + 1, True), (2 * blocks + 1, False)]

    def cost(choice: tuple[int, bool]) -> float:
        """The held-out residuals' negative log-likelihood."""
        covariance = _average(*train, *choice, stated_noise)
        misfit = np.einsum("brr->", np.linalg.solve(covariance, test[0])).real
        return float(misfit + test[1] @ np.linalg.slogdet(covariance).logabsdet)

    return _average(train[0] + test[0], train[1] + test[1], *min(choices, key=cost), stated_noise)


def _sums(residuals: ComplexArray, freedom: RealArray) -> tuple[ComplexArray, RealArray]:
    """Each block's sum of e e^H, and the number of independent residuals in it."""
    symbols, rx, width = residuals.shape
    padded = np.pad(residuals, [(0, 0), (0, 0), (0, -width % _BLOCK)])
    padded = padded.reshape(symbols, rx, -1, _BLOCK)
    blocks = padded.transpose(2, 1, 0, 3).reshape(-1, rx, symbols * _BLOCK)
    counts = np.add.reduceat(freedom.sum(axis=0), np.arange(0, width, _BLOCK))
    return blocks @ hermitian(blocks), counts


def _average(
    sums: ComplexArray, counts: RealArray, width: int, flatten: bool, stated_noise: float
) -> ComplexArray:
    """Where there are no residuals, the model's noise variance stands in."""
    rx, blocks = sums.shape[-1], len(sums)
    if width > blocks:
        sums, counts = sums.sum(axis=0, keepdims=True), counts.sum(keepdims=True)
    else:
        sums, counts = (
            scipy.ndimage.convolve1d(a, np.ones(width), 0, mode="constant") for a in (sums, counts)
        )
    missing = np.maximum(1 - counts, 0)[:, None, None]
    values, vectors = np.linalg.eigh(
        (sums + missing * stated_noise * np.eye(rx)) / (counts[:, None, None] + missing)
    )
    values = with_flat_floor(values, np.maximum(counts, 1)) if flatten else values
    values = np.maximum(values, _LOADING * (values.mean(axis=-1, keepdims=True) + stated_noise))
    return np.broadcast_to((vectors * values[:, None]) @ hermitian(vectors), (blocks, rx, rx))


@dataclass(frozen=True)
class Whitener:
    """A whitening matrix on each resource element, once the mean CFO (`tuning`) is undone."""

    matrices: ComplexArray  # (symbol or 1, subcarrier of `span` or 1, rx, rx)
    span: slice  # all beyond these subcarriers becomes 0

    def apply(self, values: ComplexArray, adjoint: bool = False) -> ComplexArray:
        """To (symbol, rx, ..., subcarrier)."""
        from ofdmsim.receiver.detectors.banded_kernels import multiply

        kind = np.result_type(values, np.complex64)
        flat = np.ascontiguousarray(values, kind).reshape(*values.shape[:2], -1, values.shape[-1])
        matrices = np.moveaxis(hermitian(self.matrices) if adjoint else self.matrices, 1, -1)
        planes = np.empty((*matrices.shape[:3], self.span.stop - self.span.start), kind)
        planes[...], products = matrices, np.zeros_like(flat)
        multiply(planes, self.span.start, flat, products)
        return products.reshape(values.shape)

    def on(self, symbols: IntArray | slice, subcarriers: IntArray) -> "Whitener":
        """For values that hold only these. Beyond the span, the matrices are those of its edge."""
        places = np.clip(subcarriers - self.span.start, 0, self.matrices.shape[1] - 1)
        return Whitener(self.matrices[symbols].take(places, axis=1), slice(0, len(places)))

    def samples(self, received: ComplexArray, tuning: RealArray) -> ComplexArray:
        return to_samples(self.spectrum(received, tuning))

    def spectrum(self, received: ComplexArray, tuning: RealArray) -> ComplexArray:
        """`tuning` is (symbol, rx or 1)."""
        return self.apply(to_subcarriers(derotate(received, tuning)))

    def response(self, response: Response, tuning: RealArray) -> Response:
        """Antennas can be mixed only if they have the same offsets."""
        response = replace(response, cfo=response.cfo - tuning[..., None])
        if np.ptp(response.cfo, axis=1).any():
            response = response.on_polynomials()
        covered = np.arange(response.basis.shape[1])[response.band]
        own = self if response.band == WHOLE else self.on(WHOLE, covered)
        return replace(response, spectra=own.apply(response.spectra))


def whitened_span(waveform: Waveform, spread: float = 0.0) -> slice:
    """For links whose offsets lie within `spread` of the tuning."""
    span, margin = waveform.span, _MARGIN + int(np.ceil(spread))
    return slice(max(0, span.start - margin), min(waveform.subcarriers, span.stop + margin))


def told_covariance(
    told: Intrusion, symbols: IntArray, mean_cfo: RealArray, noise_variance: float
) -> ComplexArray | None:
    """The true covariance (symbol, subcarrier, rx, rx), once each symbol's `mean_cfo` is undone.

    The first two axes have length 1 if it does not vary. It is None for white noise.
    """
    covariance = None
    if told.noise_shares is not None:
        covariance = np.diag(noise_variance * told.noise_shares[0]).astype(complex)[None, None]
    if told.cell_spectra is None:
        return covariance
    assert told.cell_cfo is not None and told.cell_cuts is not None and told.cell_sends is not None
    spectra = told.cell_spectra[0, symbols].astype(complex)
    _, rx, _, terms, size = spectra.shape
    for cell in np.flatnonzero(
        power(spectra).max(axis=(0, 1, 3, 4)) > _NEGLIGIBLE * noise_variance
    ):
        covariance = noise_variance * np.eye(rx) if covariance is None else covariance
        cfo = told.cell_cfo[0, symbols, :, cell, None] - mean_cfo[:, None, None]
        response = Response(spectra[:, :, cell, None], polynomials(terms, size), cfo)
        early = np.arange(size) < told.cell_cuts[0, cell]
        windows = told.cell_sends[0, symbols, cell][..., None] * np.array([early, ~early])
        covariance = covariance + _other_cell_covariance(
            response.on_polynomials(), windows, noise_variance
        )
    return None if covariance is None else np.asarray(covariance, complex)


def _other_cell_covariance(
    response: Response, windows: np.ndarray, noise_variance: float
) -> ComplexArray:
    """Each of the windows (symbol, part, sample) holds independent data of unit power.

    A subcarrier's own part is exact. In the ICI, the basis terms' powers are taken to add.
    """
    spectra, size = response.spectra[:, :, 0], response.basis.shape[1]
    envelopes = response.basis * cfo_ramp(response.cfo[:, 0], size)  # (symbol, term, sample)
    kernels = scipy.fft.fft(envelopes[:, None] * windows[:, :, None], norm="forward")
    own = np.einsum("bpt,brtn->bnrp", kernels[..., 0], spectra)
    covariance, spread = own @ hermitian(own), power(kernels).sum(axis=1)
    spread[..., 0] = 0
    leaked = spread.sum(axis=-1) * power(spectra).sum(axis=1).max(axis=-1)  # (symbol, term)
    for term in np.flatnonzero(leaked.max(axis=0) > _NEGLIGIBLE * noise_variance):
        products = spectra[:, :, None, term] * spectra[:, None, :, term].conj()
        kernel = scipy.fft.fft(spread[:, None, None, term])
        products = scipy.fft.fft(products, overwrite_x=True) * kernel
        covariance += np.moveaxis(scipy.fft.ifft(products, overwrite_x=True), -1, 1)
    return np.asarray(covariance)


def _without_impulses(
    received: ComplexArray, expected: ComplexArray, gains: ComplexArray
) -> tuple[ComplexArray, RealArray]:
    """Samples (symbol, rx, sample) less the LMMSE estimate of each impulse, and the noise left.

    What the `expected` signal does not explain counts as white. So a strong impulse is replaced by
    that signal along its direction, and the error shrinks as the data become known.
    """
    hits, left = gains.any(axis=(1, 2)), received - expected
    energy, clean = (power(left).mean(axis=1) * ~hits).sum(axis=1), (~hits).sum(axis=1)
    unexplained = np.maximum(energy / np.maximum(clean, 1), 1e-12 * power(left).mean())
    symbol, sample = np.nonzero(hits)
    columns = gains[symbol, :, :, sample].astype(complex)  # (hit, rx, impulse source)
    gram = hermitian(columns) @ columns + unexplained[symbol, None, None] * np.eye(gains.shape[2])
    estimator = columns @ np.linalg.solve(gram, hermitian(columns))
    cleaned = received.copy()
    cleaned[symbol, :, sample] -= transform(estimator, left[symbol, :, sample])
    errors = unexplained[symbol] * np.einsum("hrr->h", estimator).real
    return cleaned, np.bincount(symbol, errors, len(received)) / received[0].size


class FinishedSegment:
    """A `rounds.Segment` with a final channel estimate, tuned and whitened once for all the rounds.

    It may hold several trials, if their noise is white. The `detector` is the one for LLRs, if any.
    """

    change = 0.0

    def __init__(
        self,
        observation: Observation,
        estimate: Estimate,
        trials: slice,
        symbols: IntArray,
        detector: Detector | None,
    ) -> None:
        self.detected, self.kept, self.rows = symbols, np.ones(len(symbols), bool), WHOLE
        model, reads_band = observation.model, bool(detector and detector.reads_band)
        told = observation.revealed.intrusion
        error = np.asarray(estimate.error_variance)
        error = error[trials].take(symbols, axis=1) if error.ndim else error
        channel = estimate.channel[trials, symbols]
        if reads_band:
            channel = channel.astype(observation.received.dtype.type)
        response = channel.response(model.waveform.span if reads_band else WHOLE)
        plain = Snapshot.of(observation, symbols, response, model.noise_variance + error, trials)
        error = error[..., model.waveform.band].min(axis=-1) if error.ndim > 2 else error
        self._ready, self._impulses = plain, None
        self._whitener: Whitener | None = None
        if told is not None or estimate.noise_covariance is not None:
            measured = estimate.noise_covariance
            measured = None if measured is None else measured[trials.start]
            self._reject(
                Intrusion() if told is None else told[trials], measured, model, error.ravel()
            )
        if reads_band and not self.has_impulses:
            self._ready = ready = tuned(self._ready)
            spectrum = ready.spectrum
            if ready.response.is_steady and spectrum is None:
                as_received = told is None and self._whitener is None and not model.waveform.design
                if as_received and not np.count_nonzero(channel.cfo):
                    chosen = observation.spectrum[trials].take(symbols, axis=1)
                    spectrum = chosen.reshape(ready.received.shape)
                else:
                    spectrum = to_subcarriers(ready.received)
            self._ready = replace(ready, needs="llrs", spectrum=spectrum)

    def of_trial(self, index: int) -> "FinishedSegment":
        one, count = object.__new__(FinishedSegment), len(self.detected)
        vars(one).update(vars(self), rows=slice(index * count, (index + 1) * count))
        return one

    def _reject(
        self, told: Intrusion, measured: ComplexArray | None, model: Model, error: RealArray
    ) -> None:
        """Subtract the steady interference of the one trial, and whiten the rest."""
        plain, symbols = self._ready, self.detected
        if told.steady is not None:
            plain = replace(plain, received=plain.received - told.steady[0, symbols])
        self._impulses = None if told.impulse_gains is None else told.impulse_gains[0, symbols]
        cfo = plain.response.cfo  # about its first, so that equal offsets leave exactly 0
        mean_cfo = cfo[:, 0, 0] + (cfo - cfo[:, :1, :1]).mean(axis=(1, 2))
        covariance = told_covariance(told, symbols, mean_cfo, model.noise_variance)
        if measured is not None:
            covariance = measured[symbols] if len(measured) > 1 else measured
        self._ready = plain
        if covariance is not None:
            if plain.crosstalk is not None:  # in the band, it is whitened along with the rest
                inside = plain.crosstalk * model.waveform.filled()
                covariance = covariance + inside[..., None, None] * np.eye(model.rx)
                plain = replace(plain, crosstalk=plain.crosstalk - inside)
            self._tuning = mean_cfo[:, None]
            if not (covariance * (1 - np.eye(model.rx))).any():  # antennas that stay apart
                self._tuning = cfo[..., 0] + (cfo - cfo[..., :1]).mean(axis=2)
            elif model.waveform.user_tx > 1:
                covariance = _loaded(covariance, plain.response, model)
            spread = abs(cfo - self._tuning[..., None]).max()
            span = whitened_span(model.waveform, spread)
            if covariance.shape[1] > 1:
                covariance = _with_margins(covariance, span, model.waveform.span)
            roots = _inverse_root(covariance)
            floor = model.rx / power(roots).sum(axis=(2, 3)).mean(axis=1)  # keeps the scale
            self._whitener = Whitener(roots * np.sqrt(floor)[:, None, None, None], span)
            spectrum = self._whitener.spectrum(plain.received, self._tuning)
            self._ready = replace(
                plain,
                received=to_samples(spectrum),
                spectrum=None if self.has_impulses else spectrum,
                response=self._whitener.response(plain.response, self._tuning),
                noise_variance=np.zeros(len(symbols)) + floor + error,
            )
        if self.has_impulses:
            self._plain = plain

    @property
    def has_impulses(self) -> bool:
        return self._impulses is not None

    def snapshot(self, earlier: Decisions | None) -> Snapshot:
        """Impulses are cancelled with the help of the earlier decisions."""
        if self._impulses is None:
            return self._ready if self.rows == WHOLE else self._ready[self.rows]
        plain, decided = self._plain, earlier.mean if earlier else None
        if decided is None:
            decided = plain.spread(earlier.symbols if earlier else plain.symbols)
        received, left = _without_impulses(
            plain.received, plain.response.apply(decided), self._impulses
        )
        noise = self._ready.noise_variance + left
        return replace(self._ready, received=self._samples(received), noise_variance=noise)

    def _samples(self, received: ComplexArray) -> ComplexArray:
        return self._whitener.samples(received, self._tuning) if self._whitener else received


def _loaded(covariance: ComplexArray, response: Response, model: Model) -> ComplexArray:
    """With diagonal loading, if the streams outnumber the directions that are free of interference.

    A detector adds what it cannot resolve, far ICI and rounding, to each whitened antenna alike.
    That would drown the interferers' directions, which it then needs. Added here, it does not.
    """
    some = covariance[:1, model.waveform.band[::_BLOCK] % covariance.shape[1]]
    values = np.linalg.eigvalsh(some)[0, :, : model.waveform.user_tx]
    by_term = power(response.spectra[:1]).sum(axis=2).mean(axis=(0, 1, 3))
    mistuned = (np.pi * response.cfo[0].std()) ** 2 / 3
    unresolved = _FAR_ICI * (by_term[1:].sum() + mistuned * by_term[0]) + LEAST_NOISE * by_term[0]
    loading = np.median(np.minimum(values[:, -1], unresolved) - values[:, 0])
    return np.asarray(covariance + max(0, loading) * np.eye(model.rx))


def _with_margins(covariance: ComplexArray, span: slice, band: slice) -> ComplexArray:
    """On the `span`, where the subcarriers beside the `band` are no quieter than its edge.

    ICI is whitened as the subcarrier that it comes from, so more gain there would go unmodelled.
    """
    places = np.r_[span]
    inside = places.clip(band.start, band.stop - 1)
    beside, whole = places != inside, covariance.take(inside, axis=1)
    edge, own = whole[:, beside], covariance[:, places[beside]]
    louder = np.maximum(1 - edge.trace(0, 2, 3).real / own.trace(0, 2, 3).real, 0)
    whole[:, beside] = edge + louder[..., None, None] * own
    return np.asarray(whole)


def _inverse_root(covariance: ComplexArray) -> ComplexArray:
    """Diagonal loading keeps the matrix positive definite under a very strong interferer."""
    loading = 1e-14 * np.einsum("bnrr->bnr", covariance).real.max() * np.eye(covariance.shape[-1])
    # A measured covariance is the same over a whole resource block.
    firsts = np.append(True, (covariance[:, 1:] != covariance[:, :-1]).any(axis=(0, 2, 3)))
    try:
        roots = np.linalg.inv(np.linalg.cholesky(covariance[:, firsts] + loading))
        return np.asarray(roots.take(firsts.cumsum() - 1, axis=1))
    except np.linalg.LinAlgError:
        raise InputError("its noise_covariance is not positive definite") from None
