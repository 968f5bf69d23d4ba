"""A key that nothing reads gets one warning, and a key that acts gets none."""

import warnings

import numpy as np
import pytest
import yaml

import ofdmsim
from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.methods.registry import ESTIMATORS
from ofdmsim.scenario.receivers import reported_metrics

LINK = {
    "snr_db": 10,
    "ofdm": {"subcarriers": 32, "cyclic_prefix": 4, "modulation": "16qam"},
    "frame": {"symbols": 6, "training_symbols": 2},
    "channel": {"profile": {"delays_samples": [0, 1.3], "powers_db": [0, -3]}, "fdT": 0.1},
    "receivers": {"it": {"estimator": "lmmse"}},
}
TURBO, EM = {"it.estimator": "turbo"}, {"it.estimator": "em"}
CFO, CODED = {"cfo.value": 0.2}, {"code.rate": 0.5}
TDL = {"channel.profile": "tdl_c", "channel.delay_spread_ns": 100}
CDL = TDL | {"channel.profile": "cdl_c"}
SHIFTS = {"channel.profile.dopplers_hz": [100, 200]}
NR = {"ofdm": None, "frame": None, "channel.fdT": 0.02, "nr": {"prbs": 2, "mcs": 12}}
TRAIN = {
    "ofdm.carrier_hz": 6e9,
    "channel": {"fading": "train", "track": "tunnel", "speed_kmh": 500},
}
ORTHOGONAL = {
    "channel": {"fading": "birth_death", "profile": {"delays_samples": [0, 1], "powers_db": [0, 0]}}
}
EMBEDDED = {"ofdm.spreading": "otfs", "frame": {"symbols": 6, "embedded_pilot": {}}}
BELIEFS = {
    "noise_offset_db": 20,
    "fdT": 0.01,
    "fdT_std": 0.1,
    "profile": "flat",
    "delays": "taps",
    "paths": 1,
    "delay_std_samples": 0.5,
}


def load(changes, base=LINK):
    """The scenario, and the keys that are said to have no effect. `it` is the one receiver."""
    changes = {"receivers." * key.startswith("it.") + key: changes[key] for key in changes}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        scenario = ofdmsim.load_scenario(base, changes)
    said = [str(warning.message).partition(": has no effect") for warning in caught]
    return scenario, [a.split(": ")[-1].removeprefix("receivers.") for a, b, _ in said if b]


def acts(context, key, value):
    before, after = (
        simulate_batch(load(changes)[0].points[0], [0], ["it"])["it"]
        for changes in (context, context | {key: value})
    )
    return before.keys() != after.keys() or not all(
        np.allclose(before[name].values, after[name].values, rtol=1e-6, atol=1e-12, equal_nan=True)
        for name in before
    )


@pytest.mark.parametrize(
    ("context", "key", "value"),
    [
        *((TURBO, f"it.assume.{name}", value) for name, value in BELIEFS.items()),
        (TURBO | {"it.data_aided": True}, "it.assume.fdT", 0.01),
        (EM, "it.cfo_range", 1),
        (EM, "it.cfo_correction", True),
        (CFO | {"it.estimator": "perfect"}, "it.cfo_correction", True),
        (CODED | {"it.detector": "none"}, "it.decoder_rounds", 3),
        (TDL | {"antennas.rx": 2}, "antennas.rx_array", {"columns": 2}),
        (TDL, "antennas.tx_array", {"pattern": "tr38901"}),
        (CDL | {"antennas.tx_array": {}}, "antennas.tx_array.spacing", 1),
        (TDL, "channel.direction_deg", 30),
        (CDL | {"channel.fdT": 0}, "channel.direction_deg", 30),
        (CDL, "channel.bearing_deg", 9),
        (SHIFTS | {"channel.fdT": 0}, "channel.profile.dopplers_hz", [100, 50]),
        ({}, "channel.correlation", "high"),
        (NR, "nr.harq_gap_slots", 3),
        (NR, "nr.pi2_bpsk", True),
        (NR, "nr.dmrs.hopping", "group"),
    ],
)
def test_a_key_that_nothing_reads_is_warned_of_and_changes_nothing(context, key, value):
    assert load(context | {key: value})[1] == [key]
    assert not acts(context, key, value)


@pytest.mark.parametrize(
    ("context", "key", "value"),
    [
        (TURBO | {"it.statistics": "known"}, "it.assume.fdT", 0.01),
        (TURBO | CFO | {"it.cfo_correction": True}, "it.assume.paths", 1),
        (
            TURBO | {"it.data_aided": True, "antennas": {"tx": 2, "rx": 2}},
            "it.assume.noise_offset_db",
            20,
        ),
        (EM | {"traces": ["q_function"]}, "it.cfo_range", 1),
        (TRAIN, "it.cfo_correction", False),
        (CDL, "channel.direction_deg", 30),
        ({"antennas.rx": 2}, "channel.correlation", {"rx": 0.9}),
    ],
)
def test_a_key_that_acts_is_not_warned_of(context, key, value):
    assert not load(context | {key: value})[1]
    assert acts(context, key, value)


def test_the_warning_names_file_line_key_and_reason(tmp_path):
    (path := tmp_path / "a.yaml").write_text(
        "snr_db: 8\nnr: {prbs: 4, mcs: 12}\nchannel: {fdT: 0.05}\nreceivers:\n"
        "  misled: {estimator: turbo, assume: {fdT: 0.001}}\n"
    )
    said = r"a.yaml:5: receivers.misled.assume.fdT: has no effect: estimator 'turbo' learns"
    with pytest.warns(ofdmsim.InputWarning, match=said):
        ofdmsim.load_scenario(path)


@pytest.mark.parametrize(
    ("sweep", "warned"),
    [
        ({"receivers.it.statistics": ["learnt", "known"]}, []),
        ({"receivers.it.statistics": ["known", "learnt"]}, []),
        ({"snr_db": [0, 10]}, ["it.assume.noise_offset_db"]),
        ({"receivers.it.assume.noise_offset_db": [0, 3]}, ["it.assume.noise_offset_db"]),
    ],
)
def test_a_key_is_warned_of_once_and_only_if_unread_at_every_point(sweep, warned):
    assert load(TURBO | {"it.assume.noise_offset_db": 3, "sweep": sweep})[1] == warned


def test_a_rule_without_its_metric_is_warned_of():
    assert load({"trials": {"max": 20}, "it.detector": "none"})[1] == ["trials.max"]


@pytest.mark.parametrize("link", [{}, CODED, {"frame.training_symbols": 6}, {"trials.max": 16}])
def test_a_stored_scenario_with_its_defaults_written_out_loads_in_silence(link):
    receivers = {name: {} for name in ESTIMATORS.built_in() if name != "threshold"}  # no pilots
    for name, method in ESTIMATORS.built_in().items():
        if getattr(method, "published", None):  # it settles other options
            receivers[f"published {name}"] = {"estimator": name, "as_published": True}
    scenario, warned = load(ORTHOGONAL | link | {"ofdm.modulation": "qpsk", "receivers": receivers})
    assert load({}, yaml.safe_load(scenario.to_yaml()))[1] == warned == []


def test_plug_ins_get_the_benefit_of_the_doubt(tmp_path, monkeypatch):
    source = "from ofdmsim.methods.turbo.receiver import Turbo\nclass Mine(Turbo): ...\n"
    (tmp_path / "derived_methods.py").write_text(source)
    monkeypatch.chdir(tmp_path)
    assert not load({"it.estimator": "derived_methods:Mine", "it.assume.fdT": 0.01})[1]


@pytest.mark.parametrize("estimator", ESTIMATORS.built_in())
def test_an_estimator_reports_the_metrics_that_it_declares(estimator):
    link = EMBEDDED if estimator == "threshold" else ORTHOGONAL | CFO | {"ofdm.spreading": "none"}
    scenario, _ = load(link | {"it.estimator": estimator, "radio.tx.amplifier.backoff_db": 20})
    (point,) = scenario.points
    scored = simulate_batch(point, [0], ["it"])["it"].keys() - {"bits", "bit_errors"}
    assert scored == reported_metrics(point.receivers["it"], point.model) & point.metrics
