"""A program written against release 0.1: the whole public API and both plug-in examples.

It is never edited. It runs in a folder of its own, beside the plug-ins that it names.
"""

import warnings

import numpy as np

import ofdmsim
from ofdmsim import (
    Channel,
    Decisions,
    Detector,
    Estimate,
    Estimator,
    InputError,
    InputWarning,
    Model,
    Observation,
    Results,
    Scenario,
    SettingError,
    Snapshot,
    load_results,
    load_scenario,
    run,
)

LINK = {
    "trials": 3,
    "ofdm": {"subcarriers": 32, "cyclic_prefix": 4},
    "frame": {"symbols": 4},
    "channel": {"profile": {"delays_samples": [0, 1.3], "powers_db": [0, -3]}, "fdT": 0.02},
    "receivers": {
        "mine": {"estimator": "my_receiver:RidgeFit", "ridge": 2, "detector": "ml"},
        "matched": {"estimator": "perfect", "detector": "my_detector:MatchedFilter"},
        "ideal": {"estimator": "perfect", "detector": "ml"},
        "probe": {"estimator": "__main__:Probe"},
    },
    "traces": ["ber_by_symbol"],
    "sweep": {"ebn0_db": [10, 20]},
}


class Soft(Detector):
    def check(self, model):
        assert isinstance(model, Model)

    def detect(self, snapshot):
        assert isinstance(snapshot, Snapshot)
        assert snapshot.data.shape == snapshot.symbols.shape
        assert snapshot.noise_variance.shape == snapshot.received.shape[:1]
        hard = snapshot.waveform.constellation.nearest(snapshot.response.match(snapshot.received))
        return Decisions(hard, mean=hard, variance=np.zeros(hard.shape))


class Probe(Estimator):
    """Reads all that the manual offers, and gives every part of an estimate."""

    default_detector = "__main__:Soft"
    ignores_cfo = False

    def estimate(self, observation, detector):
        assert isinstance(observation, Observation)
        model, waveform = observation.model, observation.model.waveform
        trials, symbols, rx, size = observation.received.shape
        assert (waveform.subcarriers, waveform.cyclic_prefix, waveform.symbols) == (32, 4, 4)
        assert (waveform.training_symbols, waveform.tx, waveform.users, model.rx) == (0, 1, 1, 1)
        assert len(waveform.constellation.points) == 4 and model.noise_variance > 0
        assert model.profile.delays.tolist() == [0, 1.3] and model.profile.powers.shape == (2,)
        assert model.fading.doppler > 0 and model.signatures.shape == (2, size)
        assert model.oscillator.phase and model.oscillator.sharing and not model.oscillator.max
        assert (observation.known ^ observation.data).all() and (observation.owner == 0).all()
        draws = np.array([random.normal() for random in observation.random])
        gains = np.ones((trials, symbols, rx, 1, 2, 1), complex) * draws.reshape(-1, 1, 1, 1, 1, 1)
        cfo = np.zeros((trials, symbols, rx, 1))
        channel = Channel(gains, np.ones((1, size)), cfo, model.signatures)
        decided = [
            detector.detect(Snapshot.of(observation, k, channel[:, k].response(), 0.1)).symbols
            for k in range(symbols)
        ]
        return Estimate(
            channel,
            np.stack(decided, axis=1),
            gains=gains,
            predicted_gains=gains,
            cfo=cfo,
            error_variance=np.zeros((trials, symbols)),
        )


scenario = load_scenario(LINK, overrides={"seed": 4})
assert isinstance(scenario, Scenario) and isinstance(ofdmsim.__version__, str)
results = run(scenario, "a.h5", jobs=1, force=True, shard=(0, 1), scheduler=None, progress=False)
stored = load_results("a.h5")
assert isinstance(stored, Results) and list(stored) == list(results)
assert (stored.name, stored.receivers) == ("scenario", ("mine", "matched", "ideal", "probe"))
assert stored.sweep["ebn0_db"].tolist() == stored.axes["ebn0_db"].tolist() == [10, 20]
assert stored.metrics == ["ber", "mse_gain", "mse_gain_predicted", "mse_channel"]
assert stored.dims("ber_by_symbol") == ("ebn0_db", "receiver", "symbol")
assert "RidgeFit" in stored.scenario and stored["ber"][1, 0] < 0.1 < stored["ber"][1, 3]
np.testing.assert_allclose(np.mean([stored.trial("ber", t) for t in range(3)], 0), stored["ber"])
assert [row["bits"] for row in stored.rows()] == [stored["bits"][0, 0]] * 8

try:
    load_scenario(LINK, {"antennas.tx": 2})
except InputError as error:
    assert "RidgeFit handles one transmit antenna" in str(error)
else:
    raise AssertionError("the plug-in's check was not asked")
assert issubclass(SettingError, InputError)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    load_scenario(LINK, {"cfo.value": 0.49, "receivers": {"ls": {}}})
assert [warning.category for warning in caught] == [InputWarning]
print("done")
