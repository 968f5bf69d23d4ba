import time

import numpy as np

from tests.setups import SMALL

TINY = SMALL | {
    "frame": {"symbols": 3},
    "ebn0_db": 8,
    "receivers": {"ekf": {"estimator": "bem_ekf"}},
}
SLOW = TINY | {
    "trials": 4,
    "receivers": {"ekf": {"estimator": "tests.campaign.slow_parts:Slow", "detector": "ml"}},
    "sweep": {"ebn0_db": "0:23"},
}
DEADLY = {
    "trials": 4,
    "sweep.ebn0_db": "0:11",
    "receivers.bad": {"estimator": "tests.campaign.slow_parts:Deadly", "detector": "ml"},
}


def assert_same(a, b):
    assert list(a) == list(b)
    for name in a:
        if a[name].dtype.kind == "f":
            np.testing.assert_allclose(a[name], b[name], rtol=1e-9, err_msg=name)
        else:
            np.testing.assert_array_equal(a[name], b[name], err_msg=name)


def wait_for(condition, seconds=120, pause=0.02):
    """The deadline only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(pause)


def started_batches(log):
    return log.read_text().split() if log.exists() else []
