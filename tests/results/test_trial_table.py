import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import ofdmsim
from ofdmsim.receiver.records import Trace
from ofdmsim.results.metrics import gather
from ofdmsim.results.result_file import result_bytes
from ofdmsim.results.trials import GrowingTable, TrialTable
from tests.campaign.comparing import TINY, assert_same
from tests.setups import scenario


def rows(trial):
    """A trace whose length differs from trial to trial, and a figure that some trials lack."""
    steps = np.arange(1 + trial % 3)
    scores = {"trace": Trace(trial + steps[None] / 10, {"step": steps})}
    return TrialTable.of([trial], scores | ({"odd": Trace(np.ones(1), {})} if trial % 2 else {}))


@given(st.lists(st.integers(0, 80), min_size=2, max_size=70), st.integers(0, 5))
@example([14, 0, 0, *range(1, 14), 15], 0)  # a repeated trial makes up for a gap
def test_rows_come_out_in_order_and_once_even_if_growing_is_interrupted(trials, interrupted):
    table, calls = GrowingTable(rows(trials[0])), iter(range(10**6))

    def fragile(*arguments):
        if next(calls) == interrupted:
            raise KeyboardInterrupt
        return gather(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ofdmsim.results.trials.gather", fragile)
        for step in [*(lambda t=t: table.add(rows(t)) for t in trials[1:]), table.rows]:
            try:
                step()
            except KeyboardInterrupt:
                continue
    whole, wanted = table.rows(), np.unique(trials)[:, None]
    steps = whole.scores["trace"].axes["step"]
    assert whole.trial.tolist() == wanted[:, 0].tolist()
    expected = np.where(steps <= wanted % 3, wanted + steps / 10, np.nan)
    np.testing.assert_array_equal(whole.scores["trace"].values, expected)


def test_a_file_passed_in_small_stretches_is_whole_and_about_as_large_as_foretold(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("ofdmsim.results.result_file._VALUES_AT_ONCE", 250)
    changes = {"trials": 300, "sweep.frame.symbols": [2, 3], "traces": ["ber_by_symbol"]}
    loaded = scenario(TINY, changes | {"receivers.ideal": {"estimator": "perfect"}})
    results = ofdmsim.run(loaded, tmp_path / "a.h5", jobs=1)
    assert_same(ofdmsim.load_results(tmp_path / "a.h5"), results)
    assert result_bytes(loaded) == pytest.approx((tmp_path / "a.h5").stat().st_size, rel=0.2)
