"""By default no receiver spoils another, and none is put at a disadvantage."""

import dataclasses
from typing import ClassVar

import h5py
import numpy as np
import pytest

import ofdmsim
from ofdmsim.methods.registry import ESTIMATORS
from tests.cell_links import NR, TWO
from tests.setups import frames, generator, point, run

UNCODED = {
    "trials": 4,
    "ebn0_db": 15,
    "frame": {"symbols": 6},
    "channel": {"profile": "gsm_tu6", "fdT": 0.1},
}
TRAIN = {
    "trials": 8,
    "snr_db": 15,
    "nr": {"spacing_khz": 30, "prbs": 2, "layers": 2, "mcs": 19},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.05},
}


def plug_in(name):
    return f"{__name__}:{name}"


def scribble(value, seen):
    """Overwrite every array that can be reached, and written."""
    if id(value) in seen:
        return
    seen[id(value)] = value
    if isinstance(value, np.ndarray) and value.flags.writeable:
        value[...] = 1
    elif dataclasses.is_dataclass(value):
        for part in list(vars(value).values()):
            scribble(part, seen)


class Vandal(ESTIMATORS.find("perfect")):
    """Ruins all that it is given, the truth included, once it has no more use for it."""

    def check(self, model):
        model.user_powers[...] *= 1.5

    def estimate(self, observation, detector):
        shape = (*observation.received.shape[:3], *observation.symbols.shape[2:])
        for part in (observation.received, observation.revealed, observation.model.profile):
            scribble(part, {})
        scribble(observation.symbols, {})
        scribble(observation.model.waveform.constellation, {})
        observation.model.user_powers[...] *= 2
        return ofdmsim.Estimate(ofdmsim.Channel.from_frequency_response(np.ones(shape, complex)))


class VandalDetector(ofdmsim.Detector):
    def detect(self, snapshot):
        decisions = ofdmsim.Decisions(snapshot.symbols.copy())
        scribble(snapshot.response, {})
        scribble(snapshot.received, {})
        return decisions


@pytest.mark.parametrize(
    "vandal",
    [
        {"estimator": plug_in("Vandal")},
        {"estimator": "perfect", "detector": plug_in("VandalDetector")},
    ],
    ids=["estimator", "detector"],
)
@pytest.mark.parametrize(
    "link",
    [UNCODED, TRAIN | {"trials": 2}, NR | {"trials": 2, "users": {"each": TWO}}],
    ids=["uncoded", "coded", "two users"],
)
def test_a_plug_in_that_edits_its_input_changes_no_other_receiver(link, vandal):
    others = {"lmmse": {"detector": "ml"}, "perfect": {}}
    beside = run(link, {"receivers": {"vandal": vandal} | others})
    alone = run(link, {"receivers": others})
    for metric in ("bit_errors", "bits", "mse_channel"):
        np.testing.assert_array_equal(beside[metric][1:], alone[metric])


@pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")
@pytest.mark.parametrize("name", sorted(ESTIMATORS.built_in().keys() - {"threshold"}))
def test_a_built_in_receiver_edits_nothing_that_others_read(name):
    channel = {"profile": {"delays_samples": [0, 1], "powers_db": [0, -3]}, "fdT": 0.01}
    if name in ("rbpf", "per_tap", "genie_kalman"):
        channel = {"profile": channel["profile"], "fading": "birth_death"}
    link = {"channel": channel, "frame.training_symbols": 2, "cfo.value": 0.05}
    setup = point(UNCODED, link | {"ofdm.subcarriers": 32, "receivers": {name: {}}})
    observation, truth = frames(setup, 2)
    shared = (observation.received, observation.symbols, observation.known, observation.owner)
    shared += (truth.labels, truth.gains.coefficients, truth.cfo, setup.model.profile.powers)
    before = [values.copy() for values in shared]
    setup.receivers[name].receive(observation, truth)
    assert all(map(np.array_equal, shared, before))


class OnAnotherBasis(ofdmsim.Estimator):
    """The true channel but for its last terms, on a mixture of its basis functions."""

    mixture: str

    def secrets(self):
        return frozenset({"gains"})

    def estimate(self, observation, detector):
        true, random = observation.revealed.gains, generator()
        mixture = {
            "none": np.eye(2),
            "skewed": np.array([[3.0, 0], [2, 0.1]]),
            "complex": random.normal(size=(2, 2)) + 1j * random.normal(size=(2, 2)),
            "redundant": random.normal(size=(3, 2)) + 1j * random.normal(size=(3, 2)),
        }[self.mixture]
        gains = true.coefficients[..., :2] @ np.linalg.pinv(mixture)
        channel = ofdmsim.Channel(gains, mixture @ true.basis[:2], true.cfo, true.signatures)
        symbols = None
        if detector and not observation.decoders:
            noise, shape = observation.model.noise_variance, observation.symbols.shape
            snapshot = ofdmsim.Snapshot.of(observation, slice(None), channel.response(), noise)
            symbols = detector.detect(snapshot).symbols.reshape(shape)
        return ofdmsim.Estimate(channel, symbols, gains=gains)


@pytest.mark.parametrize("link", [UNCODED, TRAIN], ids=["uncoded", "coded"])
def test_a_channel_has_the_same_metrics_on_any_basis(link):
    names = ("none", "skewed", "complex", "redundant")
    receivers = {name: {"estimator": plug_in("OnAnotherBasis"), "mixture": name} for name in names}
    results = run(link, {"receivers": receivers, "cfo.value": 0.1})
    assert 0 < results["mse_channel"][0] < 1e-3 and results["ber"][0] > 0
    np.testing.assert_allclose(results["mse_channel"], results["mse_channel"][0], rtol=1e-3)
    np.testing.assert_allclose(results["bit_errors"], results["bit_errors"][0], atol=2)


class Exponentials(ofdmsim.Estimator):
    """The textbook BEM: `lmmse`'s gains, with a little on each of two complex exponentials."""

    def estimate(self, observation, detector):
        found = ESTIMATORS.find("lmmse")().estimate(observation, None)
        gains = found.gains * [0.02j, 1, -0.03]
        basis = np.exp(1j * np.pi * np.outer([-1, 0, 1], np.arange(128)) / 128)
        channel = ofdmsim.Channel(gains, basis, found.channel.cfo, observation.model.signatures)
        return ofdmsim.Estimate(channel, gains=gains)


def test_the_errors_of_complex_exponentials_are_those_of_their_samples():
    link = UNCODED | {"receivers": {"bem": {"estimator": plug_in("Exponentials")}}}
    observation, truth = frames(point(link))
    ours, true = Exponentials().estimate(observation, None).channel, truth.gains
    wrong = ours.coefficients @ ours.basis - true.coefficients @ true.basis  # (..., path, sample)
    results = run(link)
    assert results["mse_gain"][0] == pytest.approx(np.mean(abs(wrong) ** 2), rel=1e-6)
    on_subcarriers = wrong.swapaxes(-1, -2) @ true.signatures
    assert results["mse_channel"][0] == pytest.approx(np.mean(abs(on_subcarriers) ** 2), rel=1e-6)


class WithItsOwnDetector(Exponentials):
    default_detector: ClassVar[str] = "lmmse"


@pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")
def test_with_a_code_all_have_the_same_detector_and_rounds_unless_told_otherwise():
    names = ("turbo", "perfect", "lmmse", "ls", "soft_ekf", "bem_ekf", "kalman", "preamble")
    receivers = {name: {} for name in names} | {"mine": {"estimator": plug_in("Exponentials")}}
    receivers |= {"told": {"estimator": plug_in("WithItsOwnDetector"), "decoder_rounds": 2}}
    link = UNCODED | {"code": {"rate": 0.5}, "frame": {"symbols": 6, "training_symbols": 2}}
    built = point(link, {"receivers": receivers}).receivers.values()
    *equal, told = [(one.settings["detector"], one.decoder_rounds) for one in built]
    assert set(equal) == {("soft_ic", 50)} and told == ("lmmse", 2)


def test_a_result_of_other_defaults_resumes_and_keeps_its_trials(tmp_path):
    def go(section):
        scenario = ofdmsim.load_scenario(TRAIN | {"receivers": {"lmmse": section}})
        return ofdmsim.run(scenario, tmp_path / "a.h5", jobs=1)

    one_pass = {"detector": "lmmse", "decoder_rounds": 1}
    before = go(one_pass)
    with pytest.warns(ofdmsim.InputWarning, match="by detector lmmse and decoder_rounds 1, not"):
        after = go({})
    assert after["bit_errors"] < before["bit_errors"] and len(after._spare) == 1


def test_the_default_genie_is_no_worse_than_the_default_receiver():
    link = {"trials": 8, "ebn0_db": 12, "antennas": {"tx": 2, "rx": 2}, "metrics": ["ber"]}
    link |= {"frame": {"symbols": 14, "training_symbols": 2}}
    link |= {"channel": {"profile": "eva", "fdT": 0.02}}
    genie, real = run(link, {"receivers": {"perfect": {}, "soft_ekf": {}}})["ber"]
    assert 0 < genie < 1.2 * real


@pytest.mark.parametrize("name", ["lmmse", "ls", "kalman"])
def test_the_cfo_correction_searches_the_range_that_it_is_told(name):
    link = {"trials": 16, "ebn0_db": 20, "channel.fdT": 0.02, "receivers": {name: {}}}
    results = run(UNCODED, link | {"sweep": {"cfo.max": [0.1, 0.8, 2]}})
    assert results["mae_cfo"].max() < 0.02 and results["ber"].max() < 0.01


def test_stored_trials_that_a_released_plug_in_could_spoil_are_computed_again(tmp_path):
    receivers = {"ls": {}, "mine": {"estimator": plug_in("Exponentials")}, "lmmse": {}}
    scenario, path = ofdmsim.load_scenario(UNCODED | {"receivers": receivers}), tmp_path / "a.h5"
    right = ofdmsim.run(scenario, path, jobs=1)["bit_errors"]
    with h5py.File(path, "r+") as file:
        del file.attrs["plug_in_files"]  # which no release up to 0.3 wrote
        file["per_trial/bit_errors"][...] += 1
    with pytest.warns(ofdmsim.InputWarning) as said:
        again = ofdmsim.run(scenario, path, jobs=1)["bit_errors"]
    assert (again - right).tolist() == [UNCODED["trials"], 0, 0]
    assert any("'lmmse' were made by a release in which" in str(one.message) for one in said)
