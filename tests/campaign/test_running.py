import numpy as np

from tests.setups import SMALL, run


def test_one_job_and_two_give_the_same_numbers():
    changes = {"trials": 70, "ebn0_db": [5, 15], "frame.symbols": 3}
    one, two = run(SMALL, changes, jobs=1), run(SMALL, changes, jobs=2)
    for name in one:
        np.testing.assert_array_equal(one[name], two[name])


def test_adding_a_point_or_a_receiver_changes_no_other_figure():
    alone = run(SMALL)
    receivers = {"ideal": {"estimator": "perfect"}, **SMALL["receivers"]}
    among = run(SMALL, {"ebn0_db": [0, 20], "receivers": receivers})
    for name in alone:
        np.testing.assert_array_equal(among[name][1, 1], alone[name][0])
