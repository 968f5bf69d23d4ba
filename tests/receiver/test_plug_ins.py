import sys
from pathlib import Path

import pytest
import yaml

import ofdmsim
from tests.setups import SMALL, command

SOURCE = """
from dataclasses import replace
import numpy as np, ofdmsim
from threadpoolctl import threadpool_info

class Flat(ofdmsim.Estimator):
    level: float = 1.0
    def estimate(self, observation, detector):
        assert all(pool["num_threads"] == 1 for pool in threadpool_info())
        trials, symbols, rx, size = observation.received.shape
        response = np.full((trials, symbols, rx, 2, size), self.level, complex)
        return ofdmsim.Estimate(ofdmsim.Channel.from_frequency_response(self.spoil(response)))
    def spoil(self, response):
        return response

class Short(Flat):
    def spoil(self, response):
        return response[:, 1:]

class Unsure(Flat):
    def estimate(self, observation, detector):
        return replace(super().estimate(observation, detector), error_variance=None)

class Silent(ofdmsim.Estimator):
    def estimate(self, observation, detector):
        pass

class Narrow(ofdmsim.Detector):
    def detect(self, snapshot):
        return ofdmsim.Decisions(snapshot.symbols[..., 1:])

class Stranger:
    pass
"""


@pytest.fixture
def study(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("study").mkdir()
    Path("study/bench_parts.py").write_text(SOURCE)
    Path("study/broken_parts.py").write_text("import no_such_library")

    def write(receiver):
        Path("study/a.yaml").write_text(yaml.safe_dump(SMALL | {"receivers": {"it": receiver}}))
        return "study/a.yaml"

    yield write
    sys.modules.pop("bench_parts", None)


@pytest.mark.parametrize(
    ("receiver", "message"),
    [
        ({"estimator": "absent_parts:X"}, "cannot import plug-in 'absent_parts': ModuleNotFound"),
        ({"estimator": "broken_parts:X"}, "No module named 'no_such_library'"),
        ({"estimator": "bench_parts:Falt"}, "has no class 'Falt'; did you mean 'Flat'?"),
        ({"estimator": "bench_parts:Stranger"}, "must be a subclass of ofdmsim.Estimator"),
        ({"estimator": "bench_parts:Flat", "levle": 1}, "did you mean 'level'?"),
        ({"estimator": "bench_parts:Flat", "level": "high"}, "it.level: should be a valid number"),
        ({"estimator": "bench_parts:Short"}, ", 5, 2, 2, 32, 1); expected (trial, symbol, rx"),
        ({"estimator": "bench_parts:Silent"}, "returned NoneType, not an ofdmsim.Estimate"),
        ({"estimator": "bench_parts:Unsure"}, "gave error_variance of type NoneType, not a"),
        ({"detector": "bench_parts:Narrow"}, "'bench_parts:Narrow' gave symbols of shape"),
    ],
)
def test_a_faulty_plug_in_is_named_with_the_cause(cli, study, receiver, message):
    outcome = cli("run", study(receiver), "--jobs", 1)
    assert outcome.status == 2 and message in outcome.err


def test_workers_get_the_options_and_one_blas_thread_and_reading_imports_nothing(
    study, monkeypatch
):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "4")
    changes = ("--set", "trials=70", "--set", "sweep.receivers.it.level=[0, 3]")
    ran = command("run", study({"estimator": "bench_parts:Flat"}), *changes, "--jobs", 2)
    assert ran.returncode == 0, ran.stderr
    error = ofdmsim.load_results("results/a.h5")["mse_channel"][:, 0]
    assert error == pytest.approx([1, 10], rel=0.2) and "bench_parts" not in sys.modules
