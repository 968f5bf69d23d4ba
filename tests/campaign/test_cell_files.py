"""A whole cell through `check`, `generate`, `receive` and `decode`; and what is refused."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml

import ofdmsim
from tests.cell_links import FADING, NR, TWO, db, power, received
from tests.setups import scenario

CELL = NR | {
    "trials": 3,
    "ofdm": {"carrier_hz": 3.5e9},
    "users": {"each": TWO | {"c/d": {"nr": {"first_prb": 5, "mcs": 3, "layers": 2}}}},
    "cfo": {"value": 0.02, "phase_noise": "tr38803"},
    "interferers": {
        "cell": {"kind": "ofdm", "inr_db": 5, "prbs": [1, 6], "channel": FADING},
        "spur": {"kind": "tone", "sir_db": 20, "frequency_hz": 620e3},
        "sparks": {"kind": "impulses", "sir_db": -10, "share": 0.002},
    },
    "radio": {
        "tx": {"amplifier": {"backoff_db": 6}, "iq": {"gain_db": 0.5, "phase_deg": 3}},
        "rx": {
            "gains_db": [6, 0, 0, 0],
            "noise_db": [0, 5, 0, 0],
            "dc_db": -20,
            "adc": {"bits": 8},
        },
        "clock_ppm": 20,
    },
    "receivers": {"lmmse": {}, "perfect": {}},
}


def write(data):
    Path("s.yaml").write_text(yaml.safe_dump(data, sort_keys=False))


def recorded(cli, data):
    write(data)
    assert cli("generate", "s.yaml", "-o", "air.sigmf-meta", "--force").status == 0
    samples = np.fromfile("air.sigmf-data", "<c8").reshape(-1, 4).T
    return samples, json.loads(Path("air.sigmf-meta").read_text())["annotations"]


def test_check_prints_what_each_disturbance_costs(cli):
    write(CELL)
    lines = dict(
        line.rsplit("  ", 1) for line in cli("check", "s.yaml").out.splitlines() if "  " in line
    )
    lines = {label.strip(): text for label, text in lines.items()}
    assert lines["a: SINR, interferer cell"] == f"{14 - db(1 + 0.75 * 10**0.5):.4g} dB"
    for cause in ("tx EVM", "converter noise", "phase noise interference", "clock interference"):
        assert f"c/d: {cause}" in lines


def test_generated_frames_are_received_as_they_are_simulated(cli):
    write(CELL)
    assert cli("generate", "s.yaml", "-o", "f.h5").status == 0
    assert cli("receive", "s.yaml", "f.h5", "-o", "r.h5", "-j", 1).status == 0
    stored, simulated = ofdmsim.load_results("r.h5"), ofdmsim.run("s.yaml", jobs=1)
    for name in ("bler_by_user", "ber_by_user", "mse_channel_by_user"):
        np.testing.assert_allclose(stored[name], simulated[name], rtol=1e-2, atol=1e-3)
    with h5py.File("f.h5") as sent, h5py.File("r.h5") as found:
        assert (found["detected/users/b/payload"][0, 1] == sent["users/b/payload"][()]).all()
    again = ofdmsim.load_scenario(yaml.safe_load(stored.scenario))
    np.testing.assert_array_equal(ofdmsim.run(again, jobs=1)["ber"], simulated["ber"])
    cli("generate", "s.yaml", "-o", "bare.h5", "--no-gains")
    assert "'perfect' needs the truth" in cli("receive", "s.yaml", "bare.h5", "-o", "b.h5").err
    moved = cli(
        "receive",
        "s.yaml",
        "f.h5",
        "-o",
        "b.h5",
        "--set",
        "users.each.e.nr.first_prb=4",
        "--set",
        "users.each.e.nr.prbs=1",
    )
    assert moved.status == 2 and "no dataset 'users/e/symbols'" in moved.err


@pytest.mark.parametrize(
    "part",
    [{"interferers": {k: v}} for k, v in CELL["interferers"].items()]
    + [{"radio": CELL["radio"] | {"clock_ppm": None}}],
)
def test_a_recording_holds_the_disturbances_of_the_frames(cli, part):
    link = NR | {"trials": 12, "channel": {"fading": "none"}}
    in_stream = power(recorded(cli, link | part)[0] - recorded(cli, link)[0])
    in_frames = power(received({"seed": 1}, 12, link | part) - received({"seed": 1}, 12, link))
    assert db(in_stream / in_frames) == pytest.approx(0, abs=1.5)


def test_a_recording_of_a_cell_decodes_for_each_user_and_shows_the_clock(cli):
    beside = {"a": {"nr": {"rnti": 7}}, "b": {"nr": {"first_prb": 5}}}
    data = CELL | {"trials": 12, "snr_db": 25, "users": {"each": beside}, "interferers": None}
    data["radio"] = {"tx": CELL["radio"]["tx"], "clock_ppm": 100}
    samples, notes = recorded(cli, data)
    assert samples.shape[1] == pytest.approx(12 * 1920 * (1 + 1e-4), abs=1)
    frames = ofdmsim.decode("s.yaml", "air.sigmf-meta", receiver="turbo")
    for user in "ab":
        decoded = [frame.payload.hex() for frame in frames if frame.user == user]
        assert decoded == [note["ofdmsim:payloads"][user] for note in notes]
    assert frames[-1].clock_ppm == pytest.approx(100, abs=25)
    second = ofdmsim.decode("s.yaml", "air.sigmf-meta", overrides={"users.each.a": None})
    assert second[3].payload.hex() == notes[3]["ofdmsim:payloads"]["b"]


def users(**b):
    return {"users": {"each": {"a": {}, "b": b}}}


def interferer(**keys):
    return {"interferers": {"x": keys}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            users(nr={"dmrs": {"ports": [0]}}),
            "users.each.b.nr.dmrs.ports: port 0 collides on PRBs 0 to 3",
        ),
        (users(nr={"first_prb": 3}), "users.each.b.nr.dmrs.ports: port 0 collides on PRBs 3 to 3"),
        (users(nr={"dmrs": {"additional_position": 2}}), "b.nr.dmrs: its DM-RS pattern differs"),
        (users(nr={"first_prb": 6}), "users.each.b.nr.first_prb: 4 PRBs from PRB 6 do not fit"),
        (users(nr={"first_prb": 4, "spacing_khz": 15}), "b.nr.spacing_khz: is 15, but 30 for 'a'"),
        (users(nr={"mcz": 4}), "users.each.b.nr.mcz: unknown key; did you mean 'mcs'?"),
        (
            users(nr={"first_prb": 4}, channel={"fdT": 9}),
            "users.each.b.channel.fdT: should be less",
        ),
        (users(nr={"first_prb": 4}) | {"snr_db": None, "ebn0_db": 3}, "ebn0_db: does not fit"),
        (users() | {"nr": None}, "users.each: needs an `nr` section"),
        (
            {
                "users": {"each": TWO},
                "antennas": {"rx": 1},
                "receivers": {"lmmse": {"detector": "lmmse"}},
            },
            "cannot separate 2 streams",
        ),
        ({"users": {"each": {f"u{i}": {} for i in range(33)}}}, "the limit is 32"),
        (interferer(kind="ofdm", inr_db=3, sir_db=3), "interferers.x.sir_db: give either"),
        (interferer(kind="ofdm"), "interferers.x: needs inr_db or sir_db"),
        (interferer(kind="ofdm", inr_db=3, subcarriers=[9, 108]), "x.subcarriers: [9, 108] is not"),
        (
            interferer(kind="ofdm", inr_db=3, symbols=[1, 2, 3]),
            "x.symbols: list should have at most 2",
        ),
        (interferer(kind="ofdm", inr_db=3, share=0.1), "x.share: applies to kind 'impulses'"),
        (interferer(kind="tone", inr_db=3), "x.frequency_hz: missing"),
        (interferer(kind="tone", inr_db=3, frequency_hz=3.5e9), "beyond half the sample rate"),
        ({"interferers": dict.fromkeys(range(17), CELL["interferers"]["spur"])}, "the limit is 16"),
        ({"radio": {"rx": {"gains_db": [1, 2]}}}, "radio.rx.gains_db: has 2 value(s) for 4"),
        ({"radio": {"rx": {"noise_db": [1] * 5}}}, "radio.rx.noise_db: has 5 value(s) for 4"),
        ({"radio": {"clock_ppm": 900}, "ofdm": {"subcarriers": 4096}}, "radio.clock_ppm: slips"),
        (
            {"radio": {"clock_ppm": 5}, "bounds": ["matched_filter"]},
            "no bound is defined with radio",
        ),
        ({"cfo": {"phase_noise": "tr38803"}}, "cfo.phase_noise: needs ofdm.carrier_hz"),
        (
            {"cfo": {"phase_noise": {"level_dbc_hz": 80, "poles_hz": [1e4]}}},
            "leaves no subcarriers",
        ),
        (
            {
                "cfo": {
                    "phase_noise": {"level_dbc_hz": -80, "poles_hz": [1], "pole_exponents": [2, 2]}
                }
            },
            "cfo.phase_noise.pole_exponents: has 2 value(s) for 1",
        ),
    ],
)
def test_bad_input_gets_one_line_with_file_line_and_key(cli, changes, message):
    write(NR | changes)
    done = cli("check", "s.yaml")
    assert done.status == 2 and message in done.err and done.err.count("\n") == 1
    assert done.err.split(":")[0] == "s.yaml" and done.err.split(":")[1].isdigit()


def test_a_users_key_replaces_the_other_ways_of_saying_it():
    each = {"a": {"nr": {"mcs": 3}, "channel": {"fdT": 0.1}, "cfo": {"value": 0.1}}}
    each["b"] = {
        "nr": {"mcs": 4, "first_prb": 7},
        "channel": {"profile": "epa", "delay_spread_ns": None},
    }
    shared = {
        "nr": {"prbs": 4},
        "channel": FADING | {"fdT": None, "doppler_hz": 5},
        "cfo": {"max": 0.2},
    }
    a, b = scenario(NR | shared | {"users": {"each": each}}).points[0].models
    assert (a.fading.doppler, a.oscillator.max, b.oscillator.max, b.profile.paths) == (
        0.1,
        None,
        0.2,
        7,
    )
    assert a.waveform.subcarriers == b.waveform.subcarriers == 256
