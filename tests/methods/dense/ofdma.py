"""The uplink paper's equations with sample-sized matrices, and the set-ups of its examples.

Nothing here is shared with the package. A user's state is the real and imaginary part of each
tap, then its offset. Real measurements are all the real parts, then all the imaginary ones.
"""

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular


def _channel(powers):
    profile = {
        "delays_samples": list(range(len(powers))),
        "powers_db": (10 * np.log10(powers)).tolist(),
    }
    return {"profile": profile, "fading": "gauss_markov", "fdT": 0.001}


DRIFT = {"memory": 0.9999, "variance": 1e-5}
EXAMPLE_1 = {
    "snr_db": 20,
    "antennas": {"tx": 4, "rx": 4},
    "users": {"count": 5, "subcarriers": 12},
    "frame": {"symbols": 30, "training_symbols": 30, "warmup_symbols": 20},
    "channel": _channel([0.6, 0.4]),
    "cfo": {"max": 0.2, "drift": DRIFT},
}
EXAMPLE_3 = {
    "snr_db": 20,
    "antennas": {"tx": 2, "rx": 2},
    "users": {"count": 2, "subcarriers": 32},
    "frame": {"symbols": 10, "training_symbols": 1, "pilots": 8},
    "channel": _channel([0.5610, 0.2520, 0.1132, 0.0509, 0.0229]),
    "cfo": {"max": 0.1, "drift": DRIFT},
}
SMALL_UPLINK = EXAMPLE_3 | {
    "trials": 2,
    "ofdm": {"subcarriers": 32, "cyclic_prefix": 4},
    "users": {"count": 3, "subcarriers": 10},
    "frame": {"symbols": 4, "training_symbols": 1, "pilots": 3},
    "channel": _channel([0.6, 0.4]),
    "receivers": {"it": {"estimator": "joint_ekf", "detector": "qrd_m"}},
}


def data_matrix(symbols, delays):
    """D (sample, tx * path) of one user's symbols (tx, subcarrier)."""
    size = symbols.shape[-1]
    n, q = np.arange(size) - size // 2, np.arange(size)[:, None]
    columns = [np.exp(2j * np.pi * n * (q - tau) / size) @ x for x in symbols for tau in delays]
    return np.array(columns).T / np.sqrt(size)


def stack(values):
    return np.concatenate([values.real, values.imag])


def real_columns(data, offset):
    """H(offset) of equation (5)."""
    rotated = np.exp(2j * np.pi * offset * np.arange(len(data)) / len(data))[:, None] * data
    return stack(np.kron(rotated, [1, 1j]))


def signal(data, state):
    return real_columns(data, state[-1]) @ state[:-1]


def differences(function, state, step=1e-6):
    """A Jacobian by central differences."""
    shifts = step * np.eye(len(state))
    return np.array([function(state + h) - function(state - h) for h in shifts]).T / (2 * step)


def jacobian(data, state):
    return differences(lambda x: signal(data, x), state)


def nuisance(user, data, means, covariances, noise_covariance):
    """The others' predicted signal, and the covariance that they and the noise add: (24)."""
    others = [k for k in range(len(data)) if k != user]
    jacobians = {k: jacobian(data[k], means[k]) for k in others}
    covariance = noise_covariance + sum(
        jacobians[k] @ covariances[k] @ jacobians[k].T for k in others
    )
    return sum(signal(data[k], means[k]) for k in others), covariance


def log_likelihood(residual, data, offset, taps, covariance, nuisance_covariance):
    """The Gaussian of (28) for one particle and one grid point."""
    columns = real_columns(data, offset)
    total = nuisance_covariance + columns @ covariance @ columns.T
    root = cholesky(total, lower=True, check_finite=False)
    white = solve_triangular(root, residual - columns @ taps, lower=True, check_finite=False)
    return -white @ white / 2 - np.log(np.diag(root)).sum()


def schmidt_update(user, received, data, means, covariances, cross, noise):
    """Equations (13), (15) and (18): the user's new mean, covariance and cross-covariance."""
    others = [k for k in range(len(data)) if k != user]
    own = jacobian(data[user], means[user])
    other = np.hstack([jacobian(data[k], means[k]) for k in others])
    p_own, p_other = covariances[user], block_diag(*(covariances[k] for k in others))
    mixed = own @ cross @ other.T
    innovation = own @ p_own @ own.T + mixed + mixed.T + other @ p_other @ other.T
    innovation += noise / 2 * np.eye(len(own))
    gain = (p_own @ own.T + cross @ other.T) @ np.linalg.inv(innovation)
    residual = stack(received) - sum(map(signal, data, means))
    b, c = np.eye(len(p_own)) - gain @ own, gain @ other
    covariance = b @ p_own @ b.T - b @ cross @ c.T - c @ cross.T @ b.T + c @ p_other @ c.T
    covariance += noise / 2 * gain @ gain.T
    return means[user] + gain @ residual, covariance, b @ cross - c @ p_other


def mu(offset, size):
    turn = np.exp(1j * np.pi * offset * (size - 1) / size)
    return turn * np.sinc(offset) / np.sinc(offset / size)


def proposition_1(responses, offsets, occupied):
    """The interference power on each subcarrier of one antenna, from (tx, subcarrier) responses."""
    size = responses.shape[-1]
    shifts = np.arange(size) - np.arange(size)[:, None]
    return sum(
        (abs(mu(offset + shifts, size)) ** 2 * (shifts != 0)) @ (abs(response) ** 2 * sent)
        for response, offset, sent in zip(responses, offsets, occupied, strict=True)
    )
