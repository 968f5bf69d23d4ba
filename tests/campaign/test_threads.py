import os
import subprocess
import sys

PROGRAM = """
from threadpoolctl import threadpool_info
from ofdmsim.campaign.workers import one_thread
with one_thread():
    import scipy.linalg
    print({pool["num_threads"] for pool in threadpool_info()})
"""


def test_a_blas_that_is_first_used_later_gets_one_thread_too():
    wide = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", PROGRAM], env=wide).strip() == b"{1}"
