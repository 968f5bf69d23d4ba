"""A drive's scheduler and metrics against their closed forms, and what it refuses."""

import copy
import warnings

import numpy as np
import pytest

import ofdmsim
from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.channel.source import realise
from ofdmsim.numerics.streams import Streams
from tests.setups import point, run, scenario

CLEAN = {
    "trials": 2,
    "snr_db": 30,
    "nr": {"spacing_khz": 30, "prbs": 2, "mcs": 9},
    "channel": {"fading": "none"},
    "drive": {"slots": 37},
    "receivers": {"perfect": {}},
}
FADING = CLEAN | {
    "snr_db": 12,
    "antennas": {"rx": 2},
    "nr": {"spacing_khz": 30, "prbs": 2, "layers": 2, "mcs": 9, "transmissions": 3},
    "channel": {"profile": "tdla30", "fdT": 0.02},
}
TRACK = CLEAN | {
    "snr_db": 10,
    "ofdm": {"carrier_hz": 1.9e9},
    "channel": {
        "fading": "train",
        "track": {"spacing_m": 20, "distance_m": 2},
        "speed_kmh": 500,
        "path_loss": {"exponent": 2, "snr_at_m": 10},
    },
    "drive": {"slots": 80, "warmup_slots": 8, "bin_m": 1},
    "trials": 4,
}
SLOT_MS = 0.5
PACKETS = {"bytes": 8, "every_ms": 3.7}


def values(base, changes, trials=(0,)):
    setup = point(base, changes)
    (scores,) = simulate_batch(setup, trials, setup.names).values()
    return {name: score.values for name, score in scores.items()}


@pytest.mark.parametrize(
    ("link", "tdd", "share"), [("up", None, 1), ("up", "DDDSU", 0.2), ("down", "dsuuDDD", 4 / 7)]
)
def test_without_errors_the_throughput_is_the_patterns_share_of_the_peak(link, tdd, share):
    changes = {"nr.link": link, "drive.tdd": tdd}
    peak = point(CLEAN, changes).model.chain.payload_bits / SLOT_MS / 1e3
    results = run(CLEAN, changes)
    assert results["throughput_mbps"].item() == pytest.approx(share * peak)
    assert results["spectral_efficiency"].item() == pytest.approx(share * peak / 0.72)
    assert results["bler"].item() == 0 < results["bler_high"].item()


def test_too_few_processes_stall_the_link():
    changes = {"drive": {"slots": 40, "warmup_slots": 0, "processes": 2}, "nr.harq_gap_slots": 8}
    peak = point(CLEAN).model.chain.payload_bits / SLOT_MS / 1e3
    assert values(CLEAN, changes)["throughput_mbps"] == pytest.approx(peak / 4)


def test_without_a_drive_the_throughput_charges_the_whole_slot():
    changes = {"drive": None, "nr.symbols": 7, "metrics": ["throughput_mbps"]}
    bits = point(CLEAN, changes).model.chain.payload_bits
    results = run(CLEAN, changes)
    assert results["throughput_mbps"].item() == pytest.approx(bits / SLOT_MS / 1e3)
    assert 0 < results["throughput_mbps_low"].item() < results["throughput_mbps"].item()


@pytest.mark.parametrize("tdd", ["U", "DDDSU", "UUDDDDS"])
def test_without_errors_the_latency_is_the_wait_for_a_slot_and_that_slot(tdd):
    # Arrivals are uniform, so a gap of g slots between two starts is met g times, for g / 2 each.
    starts = np.flatnonzero(np.array(list(tdd)) == "U")
    gaps = np.diff(starts, append=starts[0] + len(tdd))
    drive = {"slots": 150, "tdd": tdd, "packets": PACKETS}
    results = run(CLEAN, {"drive": drive, "trials": 6, "traces": ["latency_ccdf"]})
    expected, error = SLOT_MS * (1 + (gaps**2).sum() / 2 / len(tdd)), SLOT_MS * gaps.max() / 12**0.5
    assert results["latency_ms"].item() == pytest.approx(expected, abs=4 * error / 100**0.5)
    assert results["packet_loss"].item() == 0
    delays, longer = results.axes["delay_ms"], results["latency_ccdf"][0]
    assert (longer[delays < SLOT_MS] == 1).all()
    assert not longer[delays > SLOT_MS * (gaps.max() + 1)].any()


def test_a_retransmission_adds_its_gap_to_the_latency():
    changes = {"snr_db": 1, "nr.transmissions": 4, "nr.harq_gap_slots": 6}
    found = values(CLEAN, changes | {"drive": {"slots": 100, "packets": PACKETS}})
    again = found["transmissions"] / found["blocks"] - 1
    assert found["bler"] == 1 and found["packet_loss"] == 0
    assert found["latency_ms"] == pytest.approx(SLOT_MS * (1.5 + 6 * again), abs=0.6)


def test_an_overloaded_link_loses_what_it_cannot_carry():
    size = point(CLEAN).model.chain.payload_bits // 8
    packets = {"bytes": size, "every_ms": SLOT_MS / 4, "deadline_ms": 3}
    found = values(CLEAN, {"drive": {"slots": 100, "packets": packets}})
    assert found["packet_loss"] == pytest.approx(0.75, abs=0.02) and found["latency_ms"] <= 3


def test_with_a_fixed_mcs_it_has_the_bler_of_independent_trials():
    changes = {"snr_db": 6, "nr.transmissions": 1, "channel.fdT": 0.05, "metrics": ["bler", "ber"]}
    lone = values(FADING, changes | {"drive": None}, range(600))
    driven = values(FADING, changes | {"drive": {"slots": 40, "warmup_slots": 0}}, range(12))
    assert 0.2 < lone["bler"].mean() < 0.8
    for name in ("bler", "ber"):
        error = np.hypot(*(own[name].std() / len(own[name]) ** 0.5 for own in (lone, driven)))
        assert driven[name].mean() == pytest.approx(lone[name].mean(), abs=4.5 * error)


def test_the_outer_loop_holds_its_target():
    drive = {"slots": 700, "warmup_slots": 200, "adapt": {"bler": 0.2}}
    found = values(FADING, {"drive": drive, "nr.mcs": None, "nr.transmissions": 1, "snr_db": 18})
    assert found["bler"] == pytest.approx(0.2, rel=0.2)


@pytest.mark.parametrize(("rx", "layers"), [(1, 1), (2, 2)])
def test_adaptation_finds_the_layers_that_the_channel_carries(rx, layers):
    changes = {"nr.layers": 2, "antennas.rx": rx, "drive.adapt": {}, "snr_db": 15}
    found = values(CLEAN, changes | {"traces": ["layers_by_slot", "mcs_by_slot"]})
    assert (found["layers_by_slot"][0, 5:] == layers).all()
    assert (found["mcs_by_slot"][0, 5:] > 12).all()


def test_no_choice_sees_a_slot_before_its_report_is_due():
    changes = {"drive.adapt": {"delay_slots": 7}, "traces": ["mcs_by_slot"]}
    assert values(CLEAN, changes)["mcs_by_slot"][0, :9].tolist() == [9] * 7 + [28] * 2


def test_no_slot_depends_on_the_later_ones():
    changes = {"drive.adapt": {}, "traces": ["mcs_by_slot", "bler_by_slot"]}
    short, long = (values(FADING, changes | {"drive.slots": slots}) for slots in (20, 30))
    for name in changes["traces"]:
        np.testing.assert_array_equal(short[name], long[name][:, :20])


class Modest(ofdmsim.Estimator):
    """Reports far more noise than there is, and counts its slots."""

    def estimate(self, observation, detector):
        found = ofdmsim.estimator("ls").estimate(observation, detector)
        seen = [(before or 0) + 1 for before in observation.memory]
        own = {"seen": np.array(seen or [0] * len(observation.received))}
        return ofdmsim.Estimate(found.channel, memory=seen or None, noise_variance=1.0, metrics=own)


@pytest.mark.parametrize(("memory", "seen"), [(True, 5.5), (False, 0)])
def test_a_plug_in_has_a_memory_and_gives_its_own_feedback(memory, seen):
    receivers = {"mine": {"estimator": f"{__name__}:Modest"}}
    drive = {"slots": 10, "warmup_slots": 0, "adapt": {"delay_slots": 1}, "memory": memory}
    found = values(CLEAN, {"receivers": receivers, "drive": drive, "traces": ["mcs_by_slot"]})
    assert found["seen"] == seen and found["mcs_by_slot"][0, -1] < 6


def test_results_depend_on_neither_the_batch_nor_the_other_receivers():
    changes = {"drive": {"slots": 14, "adapt": {}, "tdd": "DUU"}, "cfo": {"max": 0.05}}
    changes["receivers"] = {"turbo": {}, "lmmse": {"statistics": "learnt"}}
    changes["metrics"] = ["throughput_mbps", "mse_channel"]
    setup = point(FADING, changes)
    together = simulate_batch(setup, range(3), setup.names)
    for name in setup.names:
        for metric, score in simulate_batch(setup, [1], [name])[name].items():
            np.testing.assert_allclose(score.values[0], together[name][metric].values[1], 1e-5)


def test_the_trials_tile_the_track_and_shards_merge_to_the_same(tmp_path):
    loaded = scenario(TRACK, {"traces": ["snr_db_by_position", "throughput_mbps_by_position"]})
    whole = ofdmsim.run(loaded, jobs=1)
    places = whole.axes["position_m"]
    assert places.tolist() == (np.arange(21) + 0.5).tolist()
    expected = 10 + 20 * np.log10(10 / np.hypot(places - 10, 2))
    np.testing.assert_allclose(whole["snr_db_by_position"][0, 1:-1], expected[1:-1], atol=0.15)
    for index in range(2):
        ofdmsim.run(loaded, tmp_path / f"{index}.h5", jobs=1, shard=(index, 2))
    merged = ofdmsim.merge([tmp_path / "0.h5", tmp_path / "1.h5"], tmp_path / "all.h5")
    for name in ("throughput_mbps", "throughput_mbps_by_position", "bler"):
        np.testing.assert_array_equal(merged[name], whole[name])


def route(tmp_path, slots):
    """A file whose gain falls by 0.1 dB in each slot."""
    steps = np.arange(4 * slots)
    gains = 10 ** (-steps / 800) * np.exp(0.2j * steps)
    np.savez(path := tmp_path / "route.npz", gains=gains[None], delays_s=[0.0], rate_hz=8000.0)
    return {"file": str(path), "file_axes": ["path", "time"]}


def test_the_trials_follow_a_file_in_order(tmp_path):
    changes = {"channel": route(tmp_path, 400), "traces": ["bler_by_position"], "trials": 6}
    changes["drive"] = {"slots": 60, "warmup_slots": 0, "speed_kmh": 72, "bin_m": 0.3}
    source = point(CLEAN, changes).source
    drawn = [realise(source, source.stretch(slot), Streams(1, range(6))) for slot in (0, 1, 59)]
    gains = np.array([one.paths.coefficients[:, 0].reshape(6, -1)[:, 0] for one in drawn]).T
    slots = np.add.outer(60 * np.arange(6), [0, 1, 59])
    np.testing.assert_allclose(20 * np.log10(abs(gains / gains[0, 0])), -0.1 * slots, atol=0.1)
    bler = run(CLEAN, changes | {"snr_db": 15})["bler_by_position"][0]
    assert bler[0] == 0 and bler[-1] == 1 and (np.diff(bler) >= 0).all()


@pytest.mark.parametrize(
    ("changes", "key", "said"),
    [
        ({"drive.tdd": "DDDS"}, "drive.tdd", "no slot for the uplink"),
        ({"drive.tdd": "DDXU"}, "drive.tdd", "only D, U and S"),
        ({"drive.packets": {"bytes": 500, "every_ms": 1}}, "drive.packets.bytes", "does not fit"),
        ({"drive.slots": 100_001}, "drive.slots", "100000"),
        ({"drive.warmup_slots": 37}, "drive.warmup_slots", "to score"),
        ({"nr": None, "code": {"rate": 0.5}}, "drive", "needs `nr`"),
        ({"metrics": ["latency_ms"]}, "metrics", "drive.packets"),
        ({"traces": ["mcs_by_position"]}, "traces", "speed_kmh"),
        ({"drive": None, "traces": ["mcs_by_slot"]}, "traces", "needs `drive`"),
        ({"drive": None, "receivers": {"lmmse": {"statistics": "learnt"}}}, "statistics", "drive"),
        (TRACK | {"drive": None}, "channel.path_loss", "needs `drive`"),
        (TRACK | {"trials": {"max": 50}}, "trials", "tile the route"),
        ({"channel": 30}, "channel.file", "save a longer record"),
        ({"channel": 60}, "channel.file", "holds 1 of the 2 trials"),
    ],
)
def test_what_cannot_be_driven_is_refused(tmp_path, changes, key, said):
    changes = copy.deepcopy(changes)
    if isinstance(changes.get("channel"), int):
        changes["channel"] = route(tmp_path, changes["channel"])
    with warnings.catch_warnings(action="ignore"), pytest.raises(ofdmsim.InputError) as error:
        scenario(CLEAN, changes)
    assert key in str(error.value) and said in str(error.value) and "\n" not in str(error.value)


def test_frames_are_not_generated_for_a_drive():
    with pytest.raises(ofdmsim.InputError, match="drive=null"):
        ofdmsim.generate(CLEAN)
