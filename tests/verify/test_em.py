"""Reference figures from an independent prototype, and the claims of the EM paper."""

from functools import cache

import numpy as np
import pytest

from tests.em_setups import ACQUISITION, PHASES, TRACKING
from tests.setups import assert_agrees, figure, frames, point, run
from tests.verify.reporting import report

pytestmark = pytest.mark.verify

EM, MAP, PERFECT = ({"estimator": name} for name in ("em", "map", "perfect"))
PLAIN = EM | {"accelerated": False}
SNRS = [0, 10, 20, 30]


def known_frame(symbols):
    return {"frame": {"symbols": symbols, "training_symbols": symbols}}


def acquired(receiver, changes, trials):
    """The estimate of each trial, and the truth."""
    setup = point(ACQUISITION, changes | {"receivers.em": receiver})
    observation, truth = frames(setup, trials)
    return setup.receivers["em"].receive(observation, truth), truth


def share_acquired(receiver, changes, trials):
    estimate, truth = acquired(receiver, changes | {"channel.fdT": 0.15}, trials)
    hits = np.abs(estimate.cfo - truth.cfo)[:, 0, 0, 0] < 0.05
    print(receiver, changes, f"acquired {hits.sum()} of {trials}")
    return hits.mean()


@cache
def errors_and_bounds(phase, symbols):
    changes = known_frame(symbols) | {"cfo.phase": phase}
    changes["ebn0_db"] = SNRS if phase == "per_symbol" else [20]
    receivers = {"forward": EM | {"smoothing": False}, "em": EM, "map": MAP}
    errors = run(ACQUISITION, changes | {"receivers": receivers, "trials": 1000})
    return errors, run(ACQUISITION, changes | {"receivers": {}, "bounds": ["hcrb", "crb"]})


def over_bound(phase, symbols, metric, receiver, bound, ebn0_db):
    errors, bounds = errors_and_bounds(phase, symbols)
    least = figure(bounds, metric, bound, ebn0_db=ebn0_db)[0]
    value, error = np.array(figure(errors, metric, receiver, ebn0_db=ebn0_db)) / least
    place = f"{phase}, {symbols} symbols, {ebn0_db} dB"
    print(f"{receiver} {metric} / {bound}, {place}: {value:.3g} +- {1.96 * error:.2g}")
    return value, error


def test_iterations_grow_with_the_doppler():
    needed = []
    for doppler, reference in {0.05: 23, 0.1: 27, 0.15: 32}.items():
        estimate, _ = acquired(PLAIN, {"channel.fdT": doppler}, 400)
        paths = estimate.traces["cfo_by_iteration"].values
        left = paths[:, -1:] - paths
        mean, margin = left.mean(axis=0), 1.96 * left.std(axis=0) / np.sqrt(400)
        low, count, high = (np.argmax(mean + side * margin < 0.0035) for side in (-1, 0, 1))
        slowest = np.argmax(np.abs(left) < 0.001, axis=1).max()
        print(f"fdT {doppler}: mean trajectory {count} ({low} to {high}), slowest trial {slowest}")
        assert abs(count - reference) <= 0.1 * reference + (high - low) / 2
        needed.append(count)
    assert needed[0] < needed[1] < needed[2]


def test_the_plain_iteration_crawls_under_a_real_oscillator():
    receivers = {"plain": PLAIN, "em": EM}
    results = run(ACQUISITION, {"cfo.phase": "continuous", "receivers": receivers, "trials": 256})
    assert report(results, "mse_cfo", "plain")[0] > 50 * report(results, "mse_cfo", "em")[0]


def test_q_has_one_maximum_nearby_and_side_lobes_further_off():
    changes = {"receivers.em": PLAIN | {"iterations": 30}, "traces": ["q_function"], "trials": 16}
    results = run(ACQUISITION, changes)
    q = np.array([results.trial("q_function", trial)[0] for trial in range(16)])
    peaks = (q[..., 1:-1] > q[..., :-2]) & (q[..., 1:-1] > q[..., 2:])
    near = np.abs(results.axes["candidate_cfo"][1:-1] - 0.35) < 0.6
    print("maxima within 3 subcarriers:", peaks.sum(axis=-1).min(), "to", peaks.sum(axis=-1).max())
    assert np.all(peaks[..., near].sum(axis=-1) == 1) and np.all(peaks.sum(axis=-1) > 1)


def test_range_of_the_plain_iteration():
    shares = {cfo: share_acquired(PLAIN, {"cfo.value": cfo}, 200) for cfo in (-1.1, 1.2, 1.3, 2)}
    assert min(shares[-1.1], shares[1.2]) > 0.9 > shares[1.3] and shares[2] < 0.5


@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize("receiver", [MAP, EM], ids=["map", "em"])
def test_the_search_acquires_across_two_subcarriers(receiver, phase):
    wide = receiver | {"cfo_range": 3}
    assert share_acquired(wide, {"cfo": {"max": 2, "phase": phase}}, 1000) >= 0.99
    for edge in (-2, 2):
        assert share_acquired(receiver, {"cfo": {"value": edge, "phase": phase}}, 300) >= 0.99


def test_the_gain_bound_flattens_after_ten_symbols_but_the_offsets_does_not():
    changes = {"receivers": {}, "bounds": ["hcrb"], "frame": None, "trials": 16}
    results = run(ACQUISITION, changes | {"sweep.frame.symbols": [2, 10, 50]})
    gain, cfo = (
        [report(results, metric, symbols=count)[0] for count in (2, 10, 50)]
        for metric in ("mse_gain", "mse_cfo")
    )
    assert gain[0] / gain[1] > 2 > 1.6 > gain[1] / gain[2]
    assert cfo[1] / cfo[2] == pytest.approx(5, rel=0.05)


@pytest.mark.parametrize("symbols", [2, 5])
def test_the_smoother_reaches_the_hcrb(symbols):
    for ebn0_db in SNRS:
        assert (
            abs(over_bound("per_symbol", symbols, "mse_gain", "em", "hcrb", ebn0_db)[0] - 1) < 0.1
        )


def test_the_smoother_stays_above_the_hcrb_under_a_real_oscillator():
    for symbols in (2, 5):
        assert 1.05 < over_bound("continuous", symbols, "mse_gain", "em", "hcrb", 20)[0] < 1.3


@pytest.mark.parametrize(
    ("symbols", "references"), [(2, [1.08, 1.19, 1.18, 1.25]), (5, [1.15, 1.35, 1.60, 1.76])]
)
def test_the_smoother_beats_the_filter(symbols, references):
    for ebn0_db, reference in zip(SNRS, references, strict=True):
        measured = over_bound("per_symbol", symbols, "mse_gain", "forward", "hcrb", ebn0_db)
        assert_agrees(measured, reference, 0.035)
    forward, smoothed, _ = errors_and_bounds("per_symbol", symbols)[0]["mse_gain"].T
    assert np.all(forward > 1.05 * smoothed)


@pytest.mark.parametrize("symbols", [2, 5])
def test_em_matches_map(symbols):
    errors, _ = errors_and_bounds("per_symbol", symbols)
    for metric in ("mse_gain", "mse_cfo"):
        ratios = errors[metric][:, 1] / errors[metric][:, 2]
        print(f"{metric}, em / map, {symbols} symbols:", ratios.round(3))
        np.testing.assert_allclose(ratios, 1, atol=0.1)


@pytest.mark.parametrize(
    ("phase", "symbols", "em", "batch"),
    [
        ("per_symbol", 2, 1.88, 1.88),
        ("per_symbol", 5, 1.48, 1.44),
        ("continuous", 2, 1.28, 1.28),
        ("continuous", 5, 1.46, 1.16),
    ],
)
def test_the_offsets_error_is_far_above_the_hcrb_and_near_the_crb(phase, symbols, em, batch):
    assert over_bound(phase, symbols, "mse_cfo", "em", "hcrb", 20)[0] > 5
    for receiver, reference in {"em": em, "map": batch}.items():
        assert_agrees(over_bound(phase, symbols, "mse_cfo", receiver, "crb", 20), reference, 0.06)


def test_more_pilots_bring_the_ber_nearer_to_the_ideal():
    changes = {"receivers.perfect": PERFECT, "sweep.frame.pilots": [16, 8], "trials": 32}
    results = run(TRACKING, changes | {"ebn0_db": 10})
    many, few = (
        report(results, "ber", "em", pilots=n)[0] / report(results, "ber", "perfect", pilots=n)[0]
        for n in (16, 8)
    )
    assert 1 < many < few


def test_512_subcarriers_do_better():
    wide = {"subcarriers": 512, "cyclic_prefix": 64, "sample_rate_hz": 5e6}
    frame = {"symbols": 20, "training_symbols": 2, "pilot_spacing": 16}
    losses = []
    for ofdm in (TRACKING["ofdm"], wide):
        changes = {"ofdm": ofdm, "frame": frame, "receivers.perfect": PERFECT, "ebn0_db": 10}
        results = run(TRACKING, changes)
        losses.append(report(results, "ber", "em")[0] / report(results, "ber", "perfect")[0])
    assert 1 < losses[1] < losses[0]


def ber_when_assuming(key, values, ebn0_db):
    results = run(TRACKING, {f"sweep.receivers.em.assume.{key}": values, "ebn0_db": ebn0_db})
    print(f"at {ebn0_db} dB")
    return [report(results, "ber", **{key: value})[0] for value in values]


def test_small_delay_errors_do_no_harm():
    right, small, large = ber_when_assuming("delay_std_samples", [0, 0.1, 0.3], 30)
    assert small < 1.5 * right and large > 10 * right
    right, wrong = ber_when_assuming("delay_std_samples", [0, 0.2], 10)
    assert wrong < 1.5 * right


def test_small_doppler_errors_do_no_harm():
    right, small, large = ber_when_assuming("fdT_std", [0, 0.01, 0.05], 20)
    assert small < 1.2 * right and large > 5 * right


def test_too_many_paths_cost_little_and_too_few_much():
    four, five, six, seven, eight = ber_when_assuming("paths", [4, 5, 6, 7, 8], 30)
    assert max(seven, eight) < 1.5 * six and four > five > 10 * six


def test_more_robust_to_speed_than_the_classical_filter():
    receivers = {
        "em": EM,
        "classical": {"estimator": "bem_ekf", "bem_size": 1, "acquisition": "em"},
        "perfect": PERFECT,
    }
    changes = {
        "ofdm": {"sample_rate_hz": 1e6, "carrier_hz": 2.4e9},
        "channel": {"profile": "urban4"},
        "sweep.channel.speed_kmh": [150, 300],
    }
    results = run(TRACKING, changes | {"receivers": receivers})
    for speed in (150, 300):
        em, classical, ideal = (report(results, "ber", n, speed_kmh=speed)[0] for n in receivers)
        assert em < 1.5 * ideal and classical > 20 * em


def test_estimated_delays_need_more_than_two_training_symbols():
    changes = {
        "receivers.estimated": EM | {"assume": {"delays": "estimated"}},
        "frame": {"symbols": 45, "warmup_symbols": 20, "pilots": 16},
        "sweep.frame.training_symbols": [2, 20],
    }
    results = run(TRACKING, changes)
    short, long = (
        report(results, "ber", "estimated", training_symbols=count)[0]
        / report(results, "ber", "em", training_symbols=count)[0]
        for count in (2, 20)
    )
    assert short > 2 > long
