"""What trials, transmissions and transmitters meet of a file, and what receivers are told of it."""

import runpy
import sys
from collections import Counter

import numpy as np
import pytest

from ofdmsim.channel.files.replay import Dealing
from ofdmsim.errors import InputError, InputWarning
from ofdmsim.scenario.scenes import independent_units, transmitters
from tests.channel.saving import LINK, SYMBOL_S, Tones, error_db, met, replayed, save
from tests.setups import ROOT, point, run

NR = {"snr_db": 10, "trials": 2, "nr": {"prbs": 2, "mcs": 5}, "receivers": {"lmmse": {}}}


def sampled(tmp_path, tones, per_symbol, symbols, name="plain.npz"):
    rate_hz, paths = per_symbol / SYMBOL_S, tones.hertz.shape[3]
    gains = tones(np.arange(round(per_symbol * symbols)) / rate_hz).astype(np.complex64)
    return save(tmp_path, name, gains=gains, delays_s=5e-7 * np.arange(paths), rate_hz=rate_hz)


def replaying(file, **keys):
    return point(LINK | {"channel": {"file": file, "normalise": "none"} | keys})


@pytest.mark.parametrize(
    ("fdT", "per_symbol", "most_db"),
    [(0.01, 1, -90), (0.1, 1, -70), (0.3, 1, -50), (0.1, 36, -90), (1.5, 10.5, -90)],
)
def test_gains_are_interpolated_to_every_sample(tmp_path, fdT, per_symbol, most_db):
    tones = Tones((8, 2, 1, 3), fdT)
    source = replaying(sampled(tmp_path, tones, per_symbol, 42)).source
    realisations, stretches = met(source, range(56))
    middle = np.flatnonzero(stretches == 3)
    gains = replayed(source, middle.tolist())[0]
    assert len(middle) == 8
    assert error_db(gains, tones.in_windows(18)[realisations[middle]]) < most_db


def test_a_record_may_be_one_step_for_each_symbol_of_a_frame(tmp_path):
    tones = Tones((40, 2, 1, 3), 0.05)
    source = replaying(sampled(tmp_path, tones, 1, 6)).source
    wanted = tones.in_windows()[met(source, range(40))[0]]
    assert error_db(replayed(source, range(40))[0], wanted) < -30


def test_the_statistics_are_those_of_the_whole_file(tmp_path):
    tones, mixing = Tones((300, 2, 2, 3), 0.1), np.array([[1, 0], [0.6j, 0.8]])
    tones.hertz[...] = tones.hertz[:, :1, :1]
    tones.amplitudes = np.einsum("ab,cd,rbdpk->racpk", mixing, mixing.conj(), tones.amplitudes)
    tones.amplitudes *= np.sqrt([0.6, 0.3, 0.1])[:, None]
    given = {"antennas.tx": 2, "channel.file": sampled(tmp_path, tones, 2, 12)}
    model = point(LINK, given).model
    assert model.profile.powers == pytest.approx([0.6, 0.3, 0.1], abs=0.03)
    assert model.rx_covariance == pytest.approx(mixing @ mixing.conj().T, abs=0.05)
    assert model.tx_covariance == pytest.approx(mixing.conj() @ mixing.T, abs=0.05)
    lags = np.arange(0, 8, 0.5)
    jakes = point(LINK, {"channel.fdT": 0.1}).model.fading.correlation(0, lags)
    assert model.fading.correlation(0, lags) == pytest.approx(jakes, abs=0.05)
    assert model.fading.doppler == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize(
    ("normalise", "powers"), [("none", [1, 9]), ("file", [0.2, 1.8]), ("trial", [1, 1])]
)
def test_normalising(tmp_path, normalise, powers):
    file = save(tmp_path, gains=np.reshape([1, 1j, 3, -3], (2, 2, 1, 1)), delays_s=[0])
    setup = replaying(file, normalise=normalise)
    gains = replayed(setup.source, range(2))[0]
    assert np.mean(abs(gains) ** 2, axis=(1, 2, 3, 4)) == pytest.approx(powers)
    assert setup.model.tx_powers == pytest.approx([np.mean(powers)])


def test_a_retransmission_meets_the_record_at_its_own_time(tmp_path):
    times = np.arange(300) / 2e4
    file = save(tmp_path, gains=np.exp(2j * np.pi * 300 * times), delays_s=0, rate_hz=2e4)
    source = point(NR, {"nr.transmissions": 2, "channel.file": file}).source
    first, second = (replayed(source, [1], transmission)[0] for transmission in (0, 1))
    gap_s = source.starts[1] * source.waveform.symbol_samples / source.waveform.sample_rate_hz
    assert error_db(second, first * np.exp(2j * np.pi * 300 * gap_s)) < -40


def test_users_and_interferers_meet_different_parts(tmp_path):
    levels = np.arange(1.0, 13)
    channel = {"file": save(tmp_path, gains=levels[:, None, None, None], delays_s=[0])}
    changes = {
        "trials": 4,
        "channel": {"profile": "eva", "fdT": 0.1},
        "users.each": {
            "a": {"channel": channel},
            "b": {"channel": channel, "nr": {"first_prb": 2}},
        },
        "interferers.c": {"kind": "ofdm", "inr_db": 10, "channel": channel},
    }
    setup = point(NR, changes)

    def meetings(scene):
        return {key: replayed(s, range(4))[0][:, 0, 0, 0, 0].real for key, s in transmitters(scene)}

    found = np.sort(list(meetings(setup.scene).values())) * np.sqrt(np.mean(levels**2))
    assert np.sort(found.ravel()) == pytest.approx(levels)
    assert ((found - 0.5) // 3 == np.arange(4)).all()  # each is in every quarter of the file
    swapped = changes | {"users.each": dict(reversed(changes["users.each"].items()))}
    np.testing.assert_equal(meetings(point(NR, swapped).scene), meetings(setup.scene))
    assert np.isfinite(run(NR, changes)["bler"]).all()
    save(tmp_path, gains=levels[:2, None, None, None], delays_s=[0])
    with pytest.raises(InputError, match=r"holds 2 stretch.* but 3 transmitters read it"):
        point(NR, changes)


@pytest.mark.parametrize("rx", [{"iq": {"gain_db": 1, "phase_deg": 3}}, {"adc": {"bits": 6}}])
def test_the_receivers_radio_leaves_the_replay_as_it_is(tmp_path, rx):
    gains = np.arange(1.0, 5)[:, None, None, None].repeat(2, axis=1)
    changes = {"channel": {"file": save(tmp_path, gains=gains, delays_s=[0])}}
    ideal, real = (point(LINK, changes | radio).scene.first for radio in ({}, {"radio.rx": rx}))
    assert real.receiver_distortion > 0
    assert np.array_equal(replayed(real, range(4))[0], replayed(ideal, range(4))[0])


def test_an_interferer_takes_the_first_of_a_files_antennas(tmp_path):
    channel = {"file": save(tmp_path, gains=np.tile([1, -1.0], (4, 2, 1))[..., None], delays_s=[0])}
    cell = {"kind": "ofdm", "inr_db": 0, "channel": channel}
    scene = point(LINK, {"antennas.tx": 2, "channel": channel, "interferers.x": cell}).scene
    assert (replayed(scene.interferers["x"].source, [0])[0].real > 0).all()


@pytest.mark.parametrize("realisations", [1, 3, 10])
@pytest.mark.parametrize("stretches", [3, 50])
@pytest.mark.parametrize("readers", [1, 3])
def test_a_stretch_is_shared_only_within_a_unit(realisations, stretches, readers):
    dealing = Dealing.of(realisations, stretches, 20, readers)
    owners = {}
    for trial in range(600):
        for reader in range(readers):
            realisation, stretch = place = dealing.place(trial, reader)
            assert realisation < realisations and stretch < stretches
            assert place not in owners or trial >= dealing.fresh_trials
            owner = trial % dealing.period, reader
            assert owners.setdefault(place, owner) == owner
    assert len(Counter(realisation for realisation, _ in owners)) > realisations - readers


def test_the_smallest_of_several_files_sets_the_units(tmp_path):
    def file(name, count):
        return {"file": save(tmp_path, name, gains=np.ones((count, 2, 1, 1)), delays_s=[0])}

    cell = {"kind": "ofdm", "inr_db": 0, "channel": file("v6.mat", 4)}
    scene = point(LINK, {"channel": file("plain.npz", 10), "interferers.x": cell}).scene
    assert independent_units(scene) == 4 and scene.first.multipath.fading.dealing.period == 8


@pytest.mark.parametrize(("count", "said"), [(10, "rest on 10 independent"), (1, "one channel")])
def test_reuse_is_warned_of(tmp_path, count, said):
    file = save(tmp_path, gains=np.ones((count, 2, 1, 1)), delays_s=[0])
    with pytest.warns(InputWarning, match=f"for {count} of the 1000 trials, .* reused; .*{said}"):
        point(LINK, {"channel.file": file, "trials": 1000})


def test_the_examples_file_is_what_its_script_makes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["make_cutting.py", str(tmp_path / "made.npz")])
    runpy.run_path(str(ROOT / "configs/make_cutting.py"))
    with np.load(tmp_path / "made.npz") as made, np.load(ROOT / "configs/cutting.npz") as kept:
        for name in made:
            np.testing.assert_allclose(kept[name], made[name], rtol=1e-5)
