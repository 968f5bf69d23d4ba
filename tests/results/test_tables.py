import math

import pytest

from ofdmsim.results.intervals import Limited
from ofdmsim.results.tables import _mean


@pytest.mark.parametrize(
    ("metric", "figure", "text"),
    [
        ("throughput", (1, 0.541, 1), "1.000 (0.541 to 1.000)"),
        ("spectral_efficiency", (0, 0, 0.2), "0.000 (0.000 to 0.200)"),
        ("throughput", (0.5, 0.46, 0.542), "0.500 ±0.041"),
        ("bler", (1, 0.794, 1), "1.00e+00 (7.94e-01 to 1.00e+00)"),
        ("ber", (0.01, 0.009, 0.011), "1.00e-02 ±10%"),
        ("ber", (4e-5, 1e-6, 0.21), "4.00e-05 (1.0e-06 to 2.1e-01)"),
        ("ber", (0, 0, 0.21), "0 (<2.1e-01)"),
        ("mse_cfo", (3e-3, 4e-4, math.inf), "3.00e-03 (4.0e-04 or more)"),
        ("mse_cfo", (0, 0, math.inf), "0.00e+00 (0.0e+00 or more)"),
        ("mse_cfo", (0, math.nan, math.nan), "0.00e+00"),
        ("mse_cfo", (0.04, 0.04, 0.04), "4.00e-02 ±0%"),
        ("throughput", (0.5, math.nan, math.nan), "0.500"),
        ("output_backoff_db", (3, 3, 3), "3.00"),
    ],
)
def test_a_cell_shows_both_limits_where_they_are_lopsided(metric, figure, text):
    assert _mean(metric, Limited(*figure)) == text
