import re
from collections import Counter
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

from ofdmsim.campaign import batches
from ofdmsim.channel.scene import Scene
from tests.campaign.comparing import TINY, assert_same
from tests.setups import ROOT, run

RAYLEIGH = {
    "ofdm": {"subcarriers": 16},
    "channel": {"fdT": 0.0},
    "frame": {"symbols": 2},
    "receivers": {"ideal": {"estimator": "perfect", "detector": "ml"}},
}


@pytest.mark.parametrize("trials", [70, {"min": 8, "max": 200, "precision": 0.15}])
def test_one_job_and_two_give_the_same_numbers(trials):
    changes = {"trials": trials, "ebn0_db": [5, 15], "receivers.soft": {}}
    assert_same(run(TINY, changes, jobs=1), run(TINY, changes, jobs=2))


@pytest.mark.parametrize("trials", [3, {"min": 4, "max": 100, "precision": 0.3}])
def test_adding_a_point_or_a_receiver_changes_no_other_figure(trials):
    alone = run(TINY, {"trials": trials})
    receivers = {"ideal": {"estimator": "perfect"}, **TINY["receivers"]}
    among = run(TINY, {"ebn0_db": [0, 8], "receivers": receivers, "trials": trials})
    for name in alone:
        np.testing.assert_array_equal(among[name][1, 1], alone[name][0])


def test_each_point_stops_when_its_interval_is_tight_and_says_why():
    rule = {"min": 16, "max": 400, "precision": 0.25}
    results = run(RAYLEIGH, {"ebn0_db": [-10, 0, 60], "trials": rule})
    assert results["stop_reason"][:, 0].tolist() == ["precision", "precision", "max"]
    first, second, last = results["trials"][:, 0]
    assert first < second < last == 400
    width = (results["ber_high"] - results["ber_low"])[:2] / 2 / results["ber"][:2]
    assert (width <= 0.25).all()
    other = run(RAYLEIGH, {"ebn0_db": 0, "trials": rule | {"metric": "mse_gain"}})
    assert (other["stop_reason"][0], other["trials"][0]) == ("no metric", 16)


@pytest.mark.parametrize(("trials", "symbols", "memory"), [(16, 20, 0.9), (64, 2, 1.0)])
def test_intervals_cover_the_closed_form_for_flat_rayleigh_fading(trials, symbols, memory):
    channel = {"fading": "gauss_markov", "memory": memory}
    changes = {"trials": trials, "frame.symbols": symbols, "channel": channel, "ebn0_db": 10}
    results = run(RAYLEIGH, changes | {"sweep.seed": "1:200"})
    exact = (1 - np.sqrt(10 / 11)) / 2
    coverage = np.mean((results["ber_low"] <= exact) & (exact <= results["ber_high"]))
    print("coverage", coverage)
    assert coverage >= 0.9


@pytest.mark.parametrize("trials", [12, {"min": 4, "max": 12, "precision": 0.01}])
def test_batches_follow_the_measured_time_and_change_no_figure(monkeypatch, trials):
    changes = {"trials": trials, "ebn0_db": [5, 15]}
    plain, simulate, sizes, clock = run(TINY, changes), batches.simulate_batch, [], [0.0]

    def taking_its_time(point, trials, names, shared):
        sizes.append(len(trials))
        clock[0] += seconds * len(trials)
        return simulate(point, trials, names, shared)

    monkeypatch.setattr(batches, "simulate_batch", taking_its_time)
    monkeypatch.setattr(batches, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    for seconds, expected in ((60, [2] + [1] * 22), (2, [2, 3, 5, 5, 5, 2, 2]), (0.1, [2, 10, 12])):  # noqa: B007
        sizes.clear()
        assert_same(run(TINY, changes), plain)
        assert sizes == expected if trials == 12 else max(sizes) <= max(expected)


@pytest.mark.parametrize(
    "changes",
    [
        {"nr.transmissions": 2},
        {"interferers.x": {"kind": "ofdm", "inr_db": 3}, "radio.rx.adc.bits": 6},
        {"interferers.x": {"kind": "tone", "inr_db": 9, "frequency_hz": 1e4}},
        {"users.each": {"a": {}, "b": {"nr": {"first_prb": 2}, "power_db": 10}}},
    ],
)
def test_a_sweep_propagates_a_trial_once_and_gives_what_each_snr_gives_alone(monkeypatch, changes):
    link = {
        "trials": 10,
        "nr": {"prbs": 2, "mcs": 12},
        "antennas": {"rx": 2},
        "channel": {"profile": "tdla30", "fdT": 0.02},
        "receivers": {"lmmse": {"detector": "lmmse", "decoder_rounds": 1}},
    }
    snrs_db, deliver, delivered = [-3, 0, 2, 5, 7, 25], Scene.deliver, []

    def counting(scene, sent, streams, transmission=0):
        delivered.extend((trial, transmission) for trial in streams.trials)
        return deliver(scene, sent, streams, transmission)

    alone = [run(link, changes | {"snr_db": snr_db}) for snr_db in snrs_db]
    monkeypatch.setattr(Scene, "deliver", counting)
    monkeypatch.setattr(batches, "time", SimpleNamespace(perf_counter=count(0, 1e-3).__next__))
    swept = run(link, changes | {"snr_db": snrs_db})
    for name in ("bit_errors", "block_errors", "transmissions", "mse_channel"):
        np.testing.assert_allclose(swept[name], [one[name] for one in alone], rtol=1e-12)
    # Once for each step of 20 dB, and once more for the batch that is timed first.
    assert len(set(delivered)) >= 10 and max(Counter(delivered).values()) <= 3
    assert sum(transmission == 0 for _, transmission in delivered) <= 30


def test_check_runs_trials_only_when_asked_for_the_time(cli, computed):
    assert "add --time" in cli("check", ROOT / "configs/ekf_mimo.yaml").out and not computed
    timed = cli("check", ROOT / "configs/ekf_mimo.yaml", "--time", "--set", "frame={symbols: 3}")
    assert (
        re.search(r"estimated time +(up to )?about \d+ s on .* s a trial", timed.out) and computed
    )
