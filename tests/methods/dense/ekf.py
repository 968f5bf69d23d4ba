"""The filter of Simon et al. (2011) with dense matrices, on the subcarriers of one trial.

Nothing here is shared with the package: it forms M_d, K and H, inverts the sample-sized
innovation covariance, and takes a real QR decomposition. It is vectorised as a numpy user would
write it, because the benchmarks measure against it.

By default it has this project's additions: the lock guard, relinearisation, the basis's misfit as
noise, and the turn of a real oscillator. `as_published` and the arguments of `run` leave them out.
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import j0


def dft_matrix(size):
    return np.exp(-2j * np.pi * np.outer(np.arange(size) - size / 2, np.arange(size)) / size) / (
        np.sqrt(size)
    )


def fourier_columns(delays, size):  # (15)
    return np.exp(-2j * np.pi * np.outer(np.arange(size) / size - 0.5, delays))


def channel_matrix(gains, delays, cfo):
    """(3) and (5), from gains (rx, tx, path, sample) and offsets (rx, tx)."""
    rx, tx, _, size = gains.shape
    dft, columns = dft_matrix(size), fourier_columns(delays, size)
    ramp = np.exp(2j * np.pi * cfo[..., None] * np.arange(size) / size)
    return np.block(
        [
            [dft @ ((gains[r, t] * ramp[r, t]).T @ columns.T * dft.conj().T) for t in range(tx)]
            for r in range(rx)
        ]
    )


def qr_detect(matrix, received, known_symbols, data, points):
    """(34), (35) and back-substitution with slicing; vectors run antenna by antenna."""
    q, r = np.linalg.qr(matrix[:, data])
    rotated = q.conj().T @ (received - matrix @ known_symbols)
    found = np.zeros(len(r), complex)
    for i in reversed(range(len(r))):
        value = (rotated[i] - r[i, i + 1 :] @ found[i + 1 :]) / r[i, i]
        found[i] = points[np.argmin(abs(value - points))]
    symbols = known_symbols.copy()
    symbols[data] = found
    return symbols


def paper_basis(name, terms, size, prefix, doppler):
    """Section II-B, orthonormalised: (symbol samples, terms)."""
    whole = size + prefix
    time = np.arange(-prefix, size)[:, None]
    lags = time - time.T
    if name == "poly":
        raw = (time / whole) ** np.arange(terms)
    elif name in ("ce", "gce"):
        oversampling = 1 if name == "ce" else max(1, (terms - 1) / (2 * doppler))
        frequencies = np.arange(terms) - (terms - 1) / 2
        raw = np.exp(2j * np.pi * time * frequencies / (oversampling * whole))
    else:
        x = 2 * doppler * lags / whole
        raw = np.linalg.eigh(j0(np.pi * x) if name == "dkl" else np.sinc(x))[1][:, -terms:]
    return np.linalg.qr(raw)[0]


class DenseEkf:
    """The state is every link's coefficients, in the order (rx, tx, path, term), then the CFOs."""

    def __init__(
        self, model, bem="gce", bem_size=3, memory=0.99, variance=0.01, as_published=False
    ):
        waveform, doppler = model.waveform, model.fading.doppler
        self.size, self.rx, self.tx = waveform.subcarriers, model.rx, waveform.tx
        self.paths, self.terms = model.profile.paths, bem_size
        self.points = waveform.constellation.points
        whole = waveform.symbol_samples
        self.step = (
            0
            if as_published or model.oscillator.phase == "per_symbol"
            else 2 * np.pi * whole / self.size
        )
        basis = paper_basis(bem, bem_size, self.size, waveform.cyclic_prefix, doppler)
        self.basis = basis[waveform.cyclic_prefix :]
        self.columns = fourier_columns(model.profile.delays, self.size)
        index = np.arange(self.size)
        self.shift = (index - index[:, None]) % self.size

        lags = np.arange(whole)[:, None] - np.arange(whole)
        r0, r1 = (
            basis.conj().T @ j0(2 * np.pi * doppler * (lags / whole + s)) @ basis for s in (0, 1)
        )  # (18)
        misfit = 0 if as_published else 1 - np.trace(r0).real / whole
        self.noise = model.noise_variance + self.tx * misfit
        r0 = r0 + 1e-13 * whole * np.eye(bem_size)
        a = r1 @ np.linalg.inv(r0)  # (20)
        u = r0 - a @ r1.conj().T  # (21)
        links = self.rx * self.tx
        shared = model.oscillator.sharing == "shared"
        self.sharing = np.ones((links, 1)) if shared else np.eye(links)
        offsets = np.eye(self.sharing.shape[1])
        powers = np.diag(np.tile(model.profile.powers, links))
        self.count = len(powers) * bem_size
        drift = (1 - memory**2) * variance * offsets
        self.transition = block_diag(np.kron(np.eye(len(powers)), a), memory * offsets)  # (26)
        self.process = block_diag(np.kron(powers, u), drift)
        first = variance * offsets if self.step else drift
        self.start = block_diag(np.kron(powers, r0), first).astype(complex)  # (28)

    def split(self, state):
        coefficients = state[: self.count].reshape(self.rx, self.tx, self.paths, self.terms)
        return coefficients, (self.sharing @ state[self.count :].real).reshape(self.rx, self.tx)

    def m_matrices(self, cfo, derivative=False):
        """(16) and (31) over N for each distinct offset; an entry depends on m - k alone."""
        rates = 2j * np.pi * np.arange(self.size) / self.size
        weighted = self.basis.T * (rates if derivative else 1)
        return {
            nu: np.fft.ifft(weighted * np.exp(rates * nu))[:, self.shift] for nu in set(cfo.flat)
        }

    def h_matrix(self, state):  # (17)
        coefficients, cfo = self.split(state)
        m = self.m_matrices(cfo)
        return np.block(
            [
                [
                    (m[cfo[r, t]] * (self.columns @ coefficients[r, t]).T[:, None]).sum(axis=0)
                    for t in range(self.tx)
                ]
                for r in range(self.rx)
            ]
        )

    def k_matrix(self, cfo, symbols, derivative=False):  # (13), (14)
        m = self.m_matrices(cfo, derivative)
        sent = symbols.reshape(self.tx, self.size, 1) * self.columns

        def z(r, t):
            return (m[cfo[r, t]] @ sent[t]).transpose(1, 2, 0).reshape(self.size, -1)

        return block_diag(*(np.hstack([z(r, t) for t in range(self.tx)]) for r in range(self.rx)))

    def predict(self, state, covariance):  # (32), with the turn of a real oscillator
        coefficients, cfo = self.split(state)
        per_link = coefficients[0, 0].size
        transition = self.transition.astype(complex)
        transition[: self.count] *= np.repeat(np.exp(1j * self.step * cfo.ravel()), per_link)[
            :, None
        ]
        state = transition @ state
        transition[: self.count, self.count :] = (
            1j * self.step * state[: self.count, None] * np.repeat(self.sharing, per_link, axis=0)
        )
        return state, transition @ covariance @ transition.conj().T + self.process

    def update(self, prior, covariance, received, symbols, linearisations, guard):  # (30), (33)
        state = prior
        for _ in range(linearisations):
            cfo, coefficients = self.split(state)[1], state[: self.count]
            k = self.k_matrix(cfo, symbols)
            derivatives = self.k_matrix(cfo, symbols, derivative=True) * coefficients
            v = derivatives.reshape(len(k), self.rx * self.tx, -1).sum(axis=-1) @ self.sharing
            g = np.hstack([k, v])
            innovation = received - k @ coefficients + g @ (state - prior)
            state, posterior = self.correct(prior, covariance, g, innovation, self.noise)
            if guard:
                fitted = self.k_matrix(self.split(state)[1], symbols) @ state[: self.count]
                residual = np.mean(abs(received - fitted) ** 2)
                if residual > 1.5 * self.noise:
                    state, posterior = self.correct(prior, covariance, g, innovation, residual)
        return state, posterior

    def correct(self, prior, covariance, g, innovation, noise):
        cross = covariance @ g.conj().T
        gain = cross @ np.linalg.inv(g @ cross + noise * np.eye(len(g)))
        state = prior + gain @ innovation
        state[self.count :] = state[self.count :].real
        posterior = covariance - gain @ cross.conj().T
        return state, (posterior + posterior.conj().T) / 2

    def run(self, samples, known_symbols, data, iterations=1, linearisations=4, guard=True):
        """Section IV-A. Gives gains (symbol, rx, tx, path, sample), offsets and decisions."""
        subcarriers = samples @ dft_matrix(self.size).T
        state, covariance = np.zeros(len(self.start), complex), self.start
        gains, offsets, decisions = [], [], []
        for n, (y, pilots, unknown) in enumerate(
            zip(subcarriers, known_symbols, data, strict=True)
        ):
            y, pilots, unknown = y.ravel(), pilots.ravel(), unknown.ravel()
            prior, spread = self.predict(state, covariance) if n else (state, covariance)
            state = prior
            for i in range(iterations):
                symbols = pilots
                if unknown.any() and (n or i):
                    symbols = qr_detect(self.h_matrix(state), y, pilots, unknown, self.points)
                passes = linearisations if n < 3 else 1
                state, covariance = self.update(prior, spread, y, symbols, passes, guard)
            if unknown.any():
                symbols = qr_detect(self.h_matrix(state), y, pilots, unknown, self.points)
            coefficients, cfo = self.split(state)
            gains.append(coefficients @ self.basis.T)
            offsets.append(cfo)
            decisions.append(symbols.reshape(self.tx, self.size))
        return np.array(gains), np.array(offsets), np.array(decisions)
