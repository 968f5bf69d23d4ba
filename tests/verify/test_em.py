"""The claims of the EM paper, and what docs/methods/em.md says of the default estimators."""

import numpy as np
import pytest

from tests.methods.em_setups import ACQUISITION, PHASES, TRACKING
from tests.verify.claims import (
    ALIKE,
    HARDLY_HIGHER,
    HIGHER,
    LOWER,
    MUCH_HIGHER,
    MUCH_LOWER,
    about,
    borders,
    claim,
    fails,
    holds,
)
from tests.verify.paired import (
    crossing,
    expect,
    expect_recorded,
    mean,
    measure,
    ratio,
    trials,
)

pytestmark = pytest.mark.verify

EM, MAP = {"estimator": "em"}, {"estimator": "map"}
PUBLISHED = EM | {"as_published": True}
PERFECT = {"estimator": "perfect", "detector": "qr"}
CLASSICAL = {"estimator": "bem_ekf", "bem_size": 1, "acquisition": "em"}
PATHS = {"traces": ["cfo_by_iteration"], "trials": 200}
SHORT = TRACKING | {"trials": 96, "frame": {"symbols": 10, "training_symbols": 2, "pilots": 16}}
LONGER = {"frame.symbols": 20}  # what the pilots are worth shows as the tracker goes on
MANY = {"trials": 384}


def acquired(receiver, symbols=2, ebn0_db=20, phase="per_symbol"):
    frame = {"symbols": symbols, "training_symbols": symbols}
    count = 16 if isinstance(receiver, str) else 400
    changes = {"frame": frame, "ebn0_db": ebn0_db, "cfo.phase": phase, "trials": count}
    return trials(ACQUISITION, receiver, changes)


def ber(receiver, ebn0_db, pilots=16, changes=None, **assume):
    believing = receiver | {"assume": assume} if assume else receiver
    changes = {"ebn0_db": ebn0_db, "frame.pilots": pilots} | (changes or {})
    return trials(SHORT, believing, changes)["ber"]


def iterations(doppler, tolerance):
    paths = trials(ACQUISITION, PUBLISHED, PATHS | {"channel.fdT": doppler})["cfo_by_iteration"]

    def count(path):
        return crossing(tolerance, np.arange(len(path)), path[-1] - path)

    return measure(f"fdT {doppler}, to within {tolerance}", count, paths)


@claim
def test_em_takes_30_50_and_100_iterations():
    for doppler, claimed in ((0.05, 30), (0.1, 50), (0.15, 100)):
        yield fails(iterations(doppler, 0.0035), about(claimed))
    yield holds(iterations(0.05, 0.00035), about(30))
    yield borders(iterations(0.1, 0.00035), about(50), (30, 52))
    yield fails(iterations(0.15, 0.00035), about(100))


@claim
def test_q_has_no_local_maxima():
    def side_lobes(limit):
        receiver = PUBLISHED | {"iterations": 30, "cfo_range": limit}
        q = trials(ACQUISITION, receiver, {"traces": ["q_function"], "trials": 16})["q_function"]
        peaks = (q[..., 1:-1] > q[..., :-2]) & (q[..., 1:-1] > q[..., 2:])
        return mean(f"side lobes within {limit}", peaks.sum(axis=-1).mean(axis=-1) - 1)

    yield holds(side_lobes(0.6), (-0.5, 0.5))
    yield fails(side_lobes(3), (-0.5, 0.5))


def final_offsets(cfo):
    changes = PATHS | {"channel.fdT": 0.15, "cfo.value": cfo}
    return trials(ACQUISITION, PUBLISHED, changes)["cfo_by_iteration"][:, -1]


@claim
def test_the_range_is_from_minus_1_1_to_1_2():
    """The range ends where a tenth of the trials miss the offset."""
    sizes = [0.7, 1.0, 1.2, 1.4, 1.7]  # the ends lie outside what the claim allows

    def edge(shares):
        return np.interp(0.1, np.maximum.accumulate(shares), sizes)

    for sign, claimed in ((-1, 1.1), (1, 1.2)):
        misses = np.column_stack([abs(final_offsets(sign * s) - sign * s) > 0.05 for s in sizes])
        yield holds(measure(f"edge, sign {sign}", edge, misses), about(claimed))


def test_the_mean_at_the_edge_of_the_range_is_low_because_a_few_trials_end_elsewhere():
    ends = final_offsets(1.2)
    missed = abs(ends - 1.2) > 0.05
    print(f"mean {ends.mean():.3f}; the misses end at {np.sort(ends[missed]).round(2)}")
    expect(mean("share missed", missed), (0.004, 0.2))
    expect(mean("mean of the rest", ends[~missed]), (1.19, 1.21))


@claim
def test_the_bounds_gain_little_beyond_ten_symbols():
    for metric in ("mse_gain", "mse_cfo"):
        two, ten, fifty = (acquired("hcrb", symbols)[metric] for symbols in (2, 10, 50))
        yield holds(ratio(f"{metric}, 10 / 2", ten, two), LOWER)
        yield fails(ratio(f"{metric}, 50 / 10", fifty, ten), ALIKE)


def over_bound(metric, receiver, bound, *where):
    errors, least = (acquired(method, *where)[metric] for method in (receiver, bound))
    return ratio(f"{metric} / {bound}, {where}", errors, least)


CASES = [(2, 10), (2, 30), (5, 10), (5, 30)]  # symbols, Eb/N0


@claim
def test_the_smoother_reaches_the_hcrb():
    for case in CASES:
        yield holds(over_bound("mse_gain", PUBLISHED, "hcrb", *case), ALIKE)


@claim
def test_the_smoother_beats_the_filter_and_more_so_with_five_symbols():
    forward = PUBLISHED | {"smoothing": False}
    two, five = ([acquired(r, k, 30)["mse_gain"] for r in (PUBLISHED, forward)] for k in (2, 5))
    yield holds(ratio("2 symbols", *two), LOWER)
    yield holds(ratio("5 symbols", *five), LOWER)
    yield holds(measure("5 / 2", lambda a, b, c, d: a / b / (c / d), *five, *two), LOWER)


@claim
def test_em_matches_map():
    for case in CASES:
        em, batch = (acquired(r, *case) for r in (PUBLISHED, MAP | {"as_published": True}))
        for metric in ("mse_gain", "mae_cfo"):
            yield holds(ratio(f"{metric}, {case}", em[metric], batch[metric]), ALIKE)


@claim
def test_the_offsets_error_is_far_above_the_hcrb():
    for case in CASES:
        yield holds(over_bound("mse_cfo", PUBLISHED, "hcrb", *case), MUCH_HIGHER)


def loss_ratio(label, first, second):
    """Of two links, each given as (BER, ideal BER)."""
    return measure(label, lambda a, b, c, d: a / b / (c / d), *first, *second)


@claim
def test_more_pilots_bring_the_ber_nearer_to_the_ideal():
    many, few = ([ber(r, 5, pilots, LONGER) for r in (PUBLISHED, PERFECT)] for pilots in (16, 8))
    yield holds(loss_ratio("16 / 8 pilots", many, few), LOWER)


@claim
def test_512_subcarriers_do_better():
    ofdm = {"subcarriers": 512, "cyclic_prefix": 64, "sample_rate_hz": 5e6}
    changes = {"ofdm": ofdm, "frame.pilots": 32, "ebn0_db": 5, "trials": 12} | LONGER
    wide = [trials(SHORT, receiver, changes)["ber"] for receiver in (PUBLISHED, PERFECT)]
    yield holds(
        loss_ratio("512 / 128", wide, [ber(r, 5, 8, LONGER) for r in (PUBLISHED, PERFECT)]), LOWER
    )


def harm(ebn0_db, pilots, changes=None, **assume):
    pair = (ber(PUBLISHED, ebn0_db, pilots, changes, **beliefs) for beliefs in (assume, {}))
    return ratio(f"{assume}, {ebn0_db} dB, {pilots} pilots", *pair)


def added_errors(ebn0_db, **assume):
    many, few = (
        ber(PUBLISHED, ebn0_db, n, LONGER | MANY, **assume)
        - ber(PUBLISHED, ebn0_db, n, LONGER | MANY)
        for n in (16, 8)
    )
    return ratio(f"BER added by {assume}, 16 / 8 pilots", many, few)


@claim
def test_small_delay_errors_do_no_harm():
    for pilots in (16, 8):
        yield holds(harm(5, pilots, delay_std_samples=0.2), HARDLY_HIGHER)
        yield holds(harm(20, pilots, MANY, delay_std_samples=0.1), HARDLY_HIGHER)


@claim
def test_more_pilots_add_robustness_to_delay_errors():
    yield borders(added_errors(15, delay_std_samples=0.3), LOWER, (0.4, 1.1))


@claim
def test_small_doppler_errors_do_no_harm():
    for pilots in (16, 8):
        yield holds(harm(20, pilots, fdT_std=0.01), HARDLY_HIGHER)


@claim
def test_more_pilots_add_robustness_to_doppler_errors():
    yield borders(added_errors(15, fdT_std=0.05), LOWER, (0.65, 1))


@claim
def test_too_many_paths_cost_little_and_too_few_much():
    for paths in (7, 8):
        yield holds(harm(20, 16, paths=paths), HARDLY_HIGHER)
    for paths in (4, 5):
        yield holds(harm(20, 16, paths=paths), HIGHER)


@claim
def test_em_is_far_more_robust_to_speed_than_the_classical_filter():
    ofdm = {"sample_rate_hz": 1e6, "carrier_hz": 2.4e9}
    changes = {"ofdm": ofdm, "channel": {"profile": "urban4", "speed_kmh": 300}}
    ours = trials(SHORT, PUBLISHED, changes)["ber"]
    for first in (True, False):
        rival = trials(SHORT, CLASSICAL | {"pilots_first": first}, changes)["ber"]
        print(mean("classical", rival))
        yield holds(ratio(f"against pilots_first {first}", ours, rival), MUCH_LOWER)


def test_the_default_tracker_differs_little_when_its_model_is_right():
    expect(ratio("5 dB", ber(EM, 5), ber(PUBLISHED, 5)), ALIKE)


def test_the_published_iteration_crawls_under_a_real_oscillator():
    pair = (acquired(r, 2, 20, "continuous")["mse_cfo"] for r in (PUBLISHED, EM))
    expect(ratio("as published / default", *pair), (50, np.inf))


def test_the_smoother_stays_near_the_hcrb_under_a_real_oscillator():
    expect(over_bound("mse_gain", EM, "hcrb", 2, 20, "continuous"), (0.95, 1.4))


@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize("receiver", [MAP, EM], ids=["map", "em"])
def test_the_search_acquires_across_two_subcarriers(receiver, phase):
    for cfo in ({"max": 2}, {"value": -2}, {"value": 2}):
        changes = {"cfo": cfo | {"phase": phase}, "channel.fdT": 0.15, "trials": 200}
        errors = trials(ACQUISITION, receiver | {"cfo_range": 3}, changes)["mae_cfo"]
        expect(mean(f"share within 0.05, {cfo}", errors < 0.05), (0.97, 1.01))


@pytest.mark.parametrize(
    ("phase", "symbols", "em", "batch"),
    [
        ("per_symbol", 2, 1.88, 1.88),
        ("per_symbol", 5, 1.48, 1.44),
        ("continuous", 2, 1.28, 1.28),
        ("continuous", 5, 1.46, 1.16),
    ],
)
def test_the_offsets_error_is_near_the_crb(phase, symbols, em, batch):
    for receiver, recorded in ((EM, em), (MAP, batch)):
        expect_recorded(over_bound("mse_cfo", receiver, "crb", symbols, 20, phase), recorded, 0.06)


def test_estimated_delays_need_more_than_two_training_symbols():
    """Rare trials rule the mean error, so this compares geometric means."""

    def log_excess(training):
        frame = {"symbols": 30, "training_symbols": training, "warmup_symbols": 20, "pilots": 16}
        pair = (EM | {"assume": {"delays": "estimated"}}, EM)
        found, known = (trials(TRACKING, r, {"frame": frame})["mse_channel"] for r in pair)
        return np.log(found / known)

    few, many = log_excess(2), log_excess(20)
    print(measure("2 symbols", np.exp, few), measure("20 symbols", np.exp, many))
    expect(measure("2 / 20 symbols", np.exp, few - many), MUCH_HIGHER)
