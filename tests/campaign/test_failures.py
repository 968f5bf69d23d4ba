"""A receiver that fails is named, and the others are finished and saved."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml

import ofdmsim
from ofdmsim.campaign.batches import Batch, Bundle, Dispatcher, Outcome
from ofdmsim.campaign.workers import Unfinished
from tests.campaign.comparing import TINY

SOURCE = """
import sys, numpy as np, ofdmsim

def level(fault, noise):
    if noise > 0.5 or fault == "none":
        return 1.0
    return sys.exit(3) if fault == "exit" else 1 / 0 if fault == "raise" else float(fault)

class Faulty(ofdmsim.Estimator):
    fault: str
    def estimate(self, observation, detector):
        response = np.ones((*observation.received.shape[:3], 2, 32), complex)
        response[-1, 1] *= level(self.fault, observation.model.noise_variance)
        return ofdmsim.Estimate(ofdmsim.Channel.from_frequency_response(response))
"""


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("raise", "it raised ZeroDivisionError"),
        ("exit", "it raised SystemExit: 3"),
        ("nan", "NaN or infinite"),
        ("1e200", "diverged"),
    ],
)
def test_a_failing_receiver_costs_only_its_own_points(cli, fault, message):
    receivers = {"bad": {"estimator": "faulty:Faulty", "fault": fault}, **TINY["receivers"]}
    study = TINY | {
        "receivers": receivers,
        "sweep": {"ebn0_db": [0, 10, 20]},
        "plots": [{"y": "ber"}],
    }
    Path("faulty.py").write_text(SOURCE)
    Path("a.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    ran = cli("run", "a.yaml", "--jobs", 1, "--shard", "0/2")
    assert ran.status == 1 and message in ran.err and "ekf" in ran.out
    assert re.search(r"'bad' failed at ebn0_db = 10, trials? 0.* \(and at 1 more point\)", ran.err)
    if "raised" in message:
        assert "in level" in ran.err and "pipeline.py" not in ran.err
    saved = ofdmsim.load_results("results/a.shard-0-of-2.h5")
    assert saved["trials"].tolist() == [[2, 2], [0, 2], [0, 2]]
    assert saved["stop_reason"][1, 0] == "unfinished"


class Unreliable:
    """Workers that die by chance, and always of 'bad'. A death takes all that is under way."""

    def __init__(self, seed):
        self.random, self.running = np.random.default_rng(seed), []

    def window(self):
        return 4

    def submit(self, bundle):
        (batch,) = bundle.batches
        self.running.append((object(), batch))
        return self.running[-1][0]

    def collect(self):
        running, self.running = self.running, []
        by_chance = len(running) > 1 and self.random.random() < 0.4
        if by_chance or any("bad" in batch.keys for _, batch in running):
            return [(ticket, Unfinished.LOST) for ticket, _ in running]
        fates = [[Outcome()], [Outcome()], Unfinished.RETURNED]
        return [(ticket, fates[self.random.integers(3)]) for ticket, _ in running]


@pytest.mark.parametrize("seed", range(10))
def test_no_bystander_is_blamed_and_each_of_its_trials_comes_once(seed):
    keys = {name: name for name in ("a", "bad", "b")}
    dispatcher = Dispatcher(Unreliable(seed))
    done = dispatcher.run(Bundle([Batch(0, None, keys, [trial])]) for trial in range(20))
    finished = sorted((name, batch.trials[0]) for batch, _ in done for name in batch.keys)
    assert finished == [(name, trial) for name in "ab" for trial in range(20)]
    assert [failure.receiver for failure in dispatcher.failures] == ["bad"]
