"""Known frames as one dense Gaussian vector: the oracle for `em`, `map` and the bounds."""

import numpy as np
from scipy.linalg import block_diag, lu_factor, lu_solve


def paper_pilots(symbols, subcarriers=128):
    """The fixed QPSK pilots of the reference tables: (symbol, tx, subcarrier)."""
    state, quadrants = 1, []
    for _ in range(symbols * subcarriers):
        state = (1664525 * state + 1013904223) % 2**32
        quadrants.append(state >> 30)
    return np.exp(1j * np.pi * (2 * np.array(quadrants) + 1) / 4).reshape(symbols, 1, -1)


def _tones(delays, size):
    """What each subcarrier puts on the samples through each path: (path, sample, subcarrier)."""
    shifted = np.arange(size) - delays[:, None]
    return np.exp(2j * np.pi * shifted[..., None] * (np.arange(size) - size // 2) / size)


def _polynomials(size, terms):
    return np.linalg.qr(np.vander(np.linspace(-1, 1, size), terms, increasing=True)).Q


class DenseFrame:
    """One receive antenna. Samples are stacked over symbols, and links run over (tx, path)."""

    def __init__(self, model, symbols):
        self.model, (self.count, _, self.size) = model, symbols.shape
        sample, tones = np.arange(self.size), _tones(model.profile.delays, self.size)
        signals = np.einsum("ktn,lqn->tlkq", symbols, tones) / np.sqrt(self.size)
        self.signals = signals.reshape(model.path_powers.size, -1)
        self.powers = model.path_powers.ravel()
        step = model.waveform.symbol_samples if model.oscillator.phase == "continuous" else 0
        self.phases = (2 * np.pi * (step * np.arange(self.count)[:, None] + sample)).ravel()
        self.phases /= self.size

    def exact_prior(self):
        """The covariance of one unit-power path over all samples."""
        lags = np.subtract.outer(*[np.arange(self.size)] * 2) / self.model.waveform.symbol_samples
        symbols = range(self.count)
        return np.block(
            [[self.model.fading.correlation(k - m, lags) for m in symbols] for k in symbols]
        )

    def bem_prior(self, terms, autoregressive):
        """The same for polynomials, with their true covariance or the AR(1) fit of it."""
        basis = _polynomials(self.size, terms)
        blocks = block_diag(*[basis] * self.count)
        joint = blocks.T @ self.exact_prior() @ blocks
        if autoregressive:
            lag0, lag1 = joint[:terms, :terms], joint[terms : 2 * terms, :terms]
            transition = lag1 @ np.linalg.inv(lag0)
            lags = [np.linalg.matrix_power(transition, lag) @ lag0 for lag in range(self.count)]
            symbols = range(self.count)
            joint = np.block(
                [[lags[k - m] if k >= m else lags[m - k].T for m in symbols] for k in symbols]
            )
        return blocks @ joint @ blocks.T

    def rotated(self, cfo):
        """Each link's signal under one offset, or one for each tx."""
        of_link = np.repeat(np.broadcast_to(cfo, self.model.waveform.tx), self.model.profile.paths)
        return self.signals * np.exp(1j * of_link[:, None] * self.phases)

    def covariance(self, prior, cfo, noise):
        signals = self.rotated(cfo)
        return prior * ((signals.T * self.powers) @ signals.conj()) + noise * np.eye(len(prior))

    def log_likelihood(self, prior, cfo, noise, received):
        covariance, samples = self.covariance(prior, cfo, noise), received.ravel()
        misfit = (samples.conj() @ np.linalg.solve(covariance, samples)).real
        return -misfit - np.linalg.slogdet(covariance)[1]

    def gains(self, prior, cfo, noise, received):
        """Posterior means (symbol, link, sample), with the phase at each symbol's start."""
        whitened = np.linalg.solve(self.covariance(prior, cfo, noise), received.ravel())
        means = self.powers[:, None] * ((self.rotated(cfo).conj() * whitened) @ prior.T)
        means = np.swapaxes(means.reshape(len(means), self.count, -1), 0, 1)
        return means * np.exp(1j * cfo * self.phases[:: self.size, None, None])

    def gain_bound(self, cfo):
        """The least mean squared error of the gains when the offsets are known: (symbol,)."""
        prior = self.exact_prior()
        covariance = self.covariance(prior, cfo, self.model.noise_variance)
        errors = []
        for power, signal in zip(self.powers, self.rotated(cfo), strict=True):
            cross = power * prior * signal.conj()
            errors.append(power - np.diag(cross @ np.linalg.solve(covariance, cross.conj().T)).real)
        return np.mean(errors, axis=0).reshape(self.count, -1).mean(axis=1)

    def fisher(self, cfo, membership, step=1e-6):
        """The Slepian-Bangs information on the offsets, by finite differences."""
        prior, noise = self.exact_prior(), self.model.noise_variance
        derivatives = [
            self.covariance(prior, cfo + change, noise)
            - self.covariance(prior, cfo - change, noise)
            for change in step * membership.T
        ]
        scaled = np.linalg.solve(
            self.covariance(prior, cfo, noise), np.array(derivatives) / (2 * step)
        )
        return np.einsum("aij,bji->ab", scaled, scaled).real


class BatchMap:
    """MAP as the paper costs it: each frame inverts one matrix over all its coefficients.

    There is one antenna at each end, and the phase restarts with each symbol.
    """

    def __init__(self, model, count, terms=3):
        self.model, size = model, model.waveform.subcarriers
        self.basis = _polynomials(size, terms)
        lags = np.subtract.outer(*[np.arange(size)] * 2) / model.waveform.symbol_samples
        blocks = [
            self.basis.T @ model.fading.correlation(lag, lags) @ self.basis
            for lag in range(1 - count, count)
        ]
        of_path = np.diag(model.path_powers.ravel())
        self.prior = np.block(
            [
                [np.kron(of_path, blocks[count - 1 + k - m]) for m in range(count)]
                for k in range(count)
            ]
        )
        self.coarse, self.fine = np.linspace(-1.2, 1.2, 25), np.linspace(-0.05, 0.05, 21)
        self.rates = -2j * np.pi * np.arange(size)[:, None] / size
        self.ramps = np.exp(self.rates * self.coarse), np.exp(self.rates * self.fine)
        self.tones = _tones(model.profile.delays, size) / np.sqrt(size)

    def estimate(self, symbols, received):
        """The offset and all coefficients, from symbols and samples (symbol, subcarrier)."""
        signals = np.moveaxis(self.tones @ symbols.T, -1, 0)
        columns = (signals[:, :, None] * self.basis.T).reshape(len(symbols), -1, len(self.basis))
        system = block_diag(*(columns.conj() @ columns.mT)) @ self.prior
        system += self.model.noise_variance * np.eye(len(system))
        factors, offset = lu_factor(system), 0.0
        products = (columns.conj() * received[:, None]).reshape(len(system), -1)
        for steps, ramps in zip((self.coarse, self.fine), self.ramps, strict=True):
            matched = products @ (ramps * np.exp(self.rates * offset))
            means = self.prior @ lu_solve(factors, matched)
            best = (matched.conj() * means).real.sum(axis=0).argmax()
            offset += steps[best]
        return offset, means[:, best]
