import numpy as np

from ofdmsim.numerics.streams import complex_normal
from ofdmsim.receiver.gradient_kernels import soft_correction


def test_the_soft_correction_equals_its_formula_on_some_streams():
    random, own, shapes = np.random.default_rng(0), slice(1, 3), [(2, 3, 4, 8), (2, 4, 4, 8)]
    gains, root = (complex_normal(random, s).astype(np.complex64) for s in shapes)
    covariance = np.einsum("ktin,kuin->ktun", root, root.conj())
    product = np.einsum("krtn,ktun->krun", gains, covariance)

    correction, added = soft_correction(gains, covariance, own)
    np.testing.assert_allclose(correction, product[:, :, own], rtol=1e-4)
    np.testing.assert_allclose(added, (product * gains.conj()).real.sum((1, 2)) / 3, rtol=1e-4)
