"""Coded scenarios, from the file to the block counts."""

import numpy as np
import pytest
import yaml

import ofdmsim
from ofdmsim.campaign.slots import simulate_batch
from tests.setups import SMALL, point, run, scenario

NR = {
    "trials": 16,
    "snr_db": 25,
    "nr": {"spacing_khz": 30, "prbs": 4, "layers": 2, "mcs": 10},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_a", "delay_spread_ns": 30, "fdT": 0.003},
    "receivers": {"perfect": {}},
}


class Guess(ofdmsim.Estimator):
    """Claims a passing checksum for a payload that it has made up."""

    def estimate(self, observation, detector):
        trials, symbols, rx, size = observation.received.shape
        response = np.ones((trials, symbols, rx, observation.model.waveform.tx, size), complex)
        payload = np.zeros((trials, 1, observation.model.chain.payload_bits), np.uint8)
        channel = ofdmsim.Channel.from_frequency_response(response)
        return ofdmsim.Estimate(
            channel, observation.symbols, payload=payload, crc_ok=np.ones((trials, 1), bool)
        )


def test_the_defaults_follow_the_code():
    coded = point(NR, {"receivers": {"mine": {}, "perfect": {}, "lmmse": {}}}).resolved()[
        "receivers"
    ]
    chosen = [(r["estimator"], r["detector"], r["decoder_rounds"]) for r in coded.values()]
    assert chosen == [(name, "soft_ic", 50) for name in ("turbo", "perfect", "lmmse")]
    assert point(NR, {"receivers": None}).names == ["turbo"]
    assert point(SMALL, {"receivers": None}).names == ["soft_ekf"]


@pytest.mark.parametrize(
    "dmrs", [{}, {"type": 2}, {"length": 2, "ports": [0, 4]}, {"cdm_groups_without_data": 1}]
)
def test_every_baseline_decodes_a_clean_slot_and_none_a_drowned_one(dmrs):
    names = {name: {} for name in ("perfect", "ls", "lmmse", "turbo")} | {
        "hard": {"estimator": "lmmse", "detector": "qr"}
    }
    changes = {
        "nr.dmrs": dmrs,
        "receivers": names,
        "trials": 3,
        "antennas.rx": 4,
        "snr_db": [-12, 30],
    }
    results = run(NR, changes)
    assert results["bler"].tolist() == [[1] * 5, [0] * 5]
    np.testing.assert_array_equal(results["throughput"], 1 - results["bler"])


def test_a_passing_checksum_is_not_enough():
    results = run(
        NR, {"receivers": {"it": {"estimator": f"{__name__}:Guess"}}, "nr.transmissions": 2}
    )
    assert results["bler"].item() == results["residual_bler"].item() == 1


def test_each_user_has_a_block_of_its_own():
    users = {"count": 2, "powers_db": [0, -40], "assignment": "contiguous"}
    changes = {"code": {"rate": 0.5}, "users": users, "receivers": {"perfect": {}}, "cfo": None}
    results = run(SMALL, changes | {"channel.fdT": 0.001})
    assert results["bler_by_user"].ravel().tolist() == [0, 1] and results["bler"].item() == 0.5


def test_retransmissions_are_combined():
    """No single transmission can be decoded here, so every delivery is the combining's."""
    plain = {"channel": {"fading": "none"}, "snr_db": 0, "nr.transmissions": 4}
    results = run(NR, plain)
    assert (results["bler"].item(), results["residual_bler"].item()) == (1, 0)
    assert 1 / 3 <= results["throughput"].item() <= 1 / 2


def test_harq_counts_depend_on_neither_the_batch_nor_the_other_receivers():
    changes = {"snr_db": 5, "nr.transmissions": 4, "receivers": {"perfect": {}, "ls": {}}}
    setup = point(NR, changes)
    together = simulate_batch(setup, range(8), setup.names)["perfect"]
    assert len(set(together["throughput"].values)) > 1
    for trial in range(8):
        for name, score in simulate_batch(setup, [trial], ["perfect"])["perfect"].items():
            assert score.values[0] == together[name].values[trial]


def test_turns_with_the_decoder_save_blocks():
    receivers = {"perfect": {}, "once": {"estimator": "perfect", "decoder_rounds": 1}}
    changes = {"receivers": receivers, "snr_db": 13, "nr.mcs": 16, "channel.fdT": 0.3}
    setup = point(NR, changes)
    scores = simulate_batch(setup, range(64), setup.names)
    gained = scores["once"]["bler"].values - scores["perfect"]["bler"].values
    assert gained.mean() > 3 * gained.std() / np.sqrt(64)


def test_ebn0_counts_payload_bits():
    model = point(NR, {"snr_db": None, "ebn0_db": 10}).model
    per_cell = model.chain.payload_bits / (2 * 48 * 12)
    assert model.noise_variance == pytest.approx(2 / (10 * per_cell))


def test_the_stored_scenario_runs_as_it_is_and_can_be_changed():
    loaded = scenario(NR, {"sweep": {"nr.mcs": [2, 20]}})
    again = scenario(yaml.safe_load(loaded.to_yaml()))
    assert [p.resolved() for p in again.points] == [p.resolved() for p in loaded.points]
    assert (
        scenario(yaml.safe_load(loaded.to_yaml()), {"nr.prbs": 52})
        .points[0]
        .model.waveform.subcarriers
        == 1024
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "ofdm: {modulation: 64qam}",
            "ofdm.modulation: 64qam contradicts `nr`, which makes it 16qam",
        ),
        ("ofdm: {cyclic_prefix: 16}", "ofdm.cyclic_prefix: 16 contradicts"),
        ("antennas: {tx: 3, rx: 4}", "antennas.tx: 3 contradicts"),
        ("frame: {symbols: 50}", "frame.symbols: 50 contradicts"),
        ("frame: {pilot_spacing: 4}", "frame.pilot_spacing: `nr` lays out the grid itself"),
        ("users: {count: 2}", "users.count: 2 contradicts"),
        ("code: {rate: 0.5}", "code: give either nr or code"),
    ],
)
def test_a_key_that_contradicts_nr_gets_one_line(cli, tmp_path, line, message):
    text = f"snr_db: 9\nnr: {{spacing_khz: 15, prbs: 4, mcs: 10}}\nchannel: {{fdT: 0}}\n{line}\n"
    (tmp_path / "link.yaml").write_text(text)
    done = cli("run", "link.yaml")
    assert done.status == 2 and done.err.count("\n") == 1
    assert done.err.startswith("link.yaml:4: ") and message in done.err


def test_keys_that_agree_with_nr_are_taken():
    agreeing = {"antennas.tx": 2, "frame.symbols": 14, "ofdm.modulation": "16qam"}
    assert point(NR, agreeing).resolved() == point(NR).resolved()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"receivers.ekf.decoder_rounds": 3}, "applies only with a code"),
        ({"code": {"rate": 0.5}, "frame.training_symbols": 6}, "code: the frame has no data"),
        ({"code": {"rate": 1.5}}, "code.rate: should be less than 1"),
    ],
)
def test_a_code_that_cannot_be_is_refused(changes, message):
    with pytest.raises(ofdmsim.InputError, match=message):
        point(SMALL, changes)


def test_check_gives_the_block_and_the_grid(cli):
    cli("init")
    lines = [
        " ".join(line.split()) for line in cli("check", "configs/nr_pusch.yaml").out.splitlines()
    ]
    assert {"block size 16896 bits", "code rate 0.64", "spectral efficiency 3.759 bit/s/Hz"} <= {
        *lines
    }
    assert [line.split()[0] for line in lines if "PoPo" in line] == ["2", "7", "11"]
    late = cli("check", "configs/nr_pusch.yaml", "--set", "channel.timing_offset_samples=20")
    assert "symbol interference" in late.out


def test_a_rate_may_be_a_fraction():
    assert point(SMALL, {"code.rate": "3/4"}).settings.code.rate == 0.75
    for wrong in ("4/3", "1/0"):
        with pytest.raises(ofdmsim.InputError, match=r"code\.rate"):
            point(SMALL, {"code.rate": wrong})
