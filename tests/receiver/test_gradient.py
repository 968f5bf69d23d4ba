import numpy as np

from ofdmsim.numerics.streams import complex_normal
from ofdmsim.receiver.gradient_kernels import soft_correction, weigh_correction


def test_the_soft_gradient_equals_its_formula_on_some_streams_and_subcarriers():
    random, own, span = np.random.default_rng(0), slice(1, 3), slice(2, 7)
    shapes = (2, 3, 4, 8), (2, 4, 4, 8), (2, 3, 8), (2, 2, 8)
    gains, root, residual, mean = (complex_normal(random, s).astype(np.complex64) for s in shapes)
    covariance, inside = np.einsum("ktin,kuin->ktun", root, root.conj()), np.zeros(8)
    inside[span] = 1
    product = np.einsum("krtn,ktun->krun", gains, covariance) * inside

    correction, added = soft_correction(gains, covariance, own, span)
    np.testing.assert_allclose(correction, product[:, :, own], rtol=1e-4)
    np.testing.assert_allclose(added, (product * gains.conj()).real.sum((1, 2)) / 3, rtol=1e-4)

    weights, squares = random.random((2, 8), np.float32), np.zeros((2, 8), np.float32)
    weigh_correction(residual, mean, weights, correction, squares)
    gradient = residual[:, :, None] * mean[:, None].conj() - product[:, :, own]
    np.testing.assert_allclose(squares, (abs(gradient) ** 2).sum((1, 2)), rtol=1e-4)
    np.testing.assert_allclose(correction, product[:, :, own] * weights[:, None, None], rtol=1e-4)
