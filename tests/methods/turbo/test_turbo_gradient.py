import numpy as np
import pytest

from ofdmsim.link.ofdm import Constellation
from ofdmsim.methods.turbo.element_kernels import spread_leakage, weigh_data
from ofdmsim.numerics.streams import complex_normal
from ofdmsim.receiver.detectors.propagation import BandedSystem, posterior
from ofdmsim.receiver.gradient_kernels import soft_correction


@pytest.mark.parametrize("noise", [2.0, 0.3, 0.03])
def test_the_gradient_has_mean_zero_at_the_true_channel_at_any_snr(noise):
    """Regressing on the soft symbols, which leaves out H V, does not."""
    random, constellation, count = np.random.default_rng(2), Constellation(4), 20_000
    channel = np.array([[1, 0.5j], [-0.3, 0.8]])
    sent = constellation.points[random.integers(16, size=(2, count))]
    received = channel @ sent + np.sqrt(noise) * complex_normal(random, (2, count))
    gains = np.repeat(channel[None, ..., None], count, axis=-1).astype(np.complex64)
    level = np.full((1, count), noise, np.float32)
    system = BandedSystem(gains[:, :, :, None], received[None], level)
    found = posterior(system, np.zeros((1, 2, count, 4)), constellation, jointly=True)
    residual = (received - channel @ found.mean).astype(np.complex64)
    correction, hidden = soft_correction(gains, found.covariance)
    information, given = np.empty((2, 1)), (residual, found.mean, 0 * found.mean.real, 1 / level)
    weigh_data(*given, level, np.ones(1), 0.0, correction, information)
    naive = residual[:, :, None] * found.mean[:, None].conj() / noise

    def in_standard_errors(gradients):
        return (abs(gradients.mean(axis=-1)) / gradients.std(axis=-1) * np.sqrt(count)).max()

    assert in_standard_errors(naive - correction) < 4 < in_standard_errors(naive)
    eta = (abs(naive - correction) ** 2).mean() * noise / (abs(found.mean) ** 2).mean()
    assert information[0, 0] == pytest.approx(min(eta, 1), rel=1e-2)
    misfit = (abs(residual) ** 2).mean() + hidden.mean()
    assert misfit == pytest.approx(noise, rel=4 / np.sqrt(count))


def test_leakage_is_spread_around_the_band():
    leaked, total = np.eye(8, dtype=np.float32)[[0, 7]], np.zeros((2, 8), np.float32)
    spread_leakage(leaked, np.array([1, 0, 2], np.float32), total)
    assert total.tolist() == [[0, 2, 0, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 0, 1, 0]]
