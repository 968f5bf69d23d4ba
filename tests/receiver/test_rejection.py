"""Detection under a covariance: told to `perfect`, or measured by IRC."""

import numpy as np
import pytest
import scipy

import ofdmsim
from ofdmsim.link.ofdm import to_samples, to_subcarriers
from ofdmsim.methods.registry import DETECTORS, ESTIMATORS
from ofdmsim.numerics.streams import complex_normal
from ofdmsim.receiver.noise import measure_noise
from tests.cell_links import FADING, GRID, NR, TWO, added, db, spectrum
from tests.setups import assert_agrees, figure, frames, generator, point, run

NEIGHBOUR = {"interferers.x": {"kind": "ofdm", "inr_db": 25}}
DISTURBANCES = {
    "direction": NEIGHBOUR,
    "direction and offset": NEIGHBOUR | {"cfo.value": 0.2},
    "one fading PRB": {
        "interferers.x": {
            "kind": "ofdm",
            "inr_db": 40,
            "prbs": [1, 1],
            "channel": FADING | {"fdT": 0},
        }
    },
    "tone": {"interferers.x": {"kind": "tone", "sir_db": -20, "frequency_hz": -910e3}},
    "impulses": {"interferers.x": {"kind": "impulses", "sir_db": -25, "share": 0.05}},
    "noisy antenna": {"radio.rx.noise_db": [0, 30, 0, 0]},
    "two users": NEIGHBOUR | {"users.each": TWO},
}


@pytest.mark.parametrize("inr_db", [0, 20])
def test_perfect_has_the_ber_of_the_optimum_combiner(inr_db):
    """QPSK in Rayleigh fading: the interferer costs one of three branches most of its SNR."""
    link = {"trials": 150, "snr_db": 6, "channel": {"fading": "gauss_markov", "memory": 0}}
    link |= {
        "frame.symbols": 32,
        "interferers.x": {"kind": "ofdm", "inr_db": inr_db, "modulation": "256qam"},
    }
    branches = 10**0.6 / 2 / np.array([1 + 3 * 10 ** (inr_db / 10), 1, 1])
    area, _ = scipy.integrate.quad(
        lambda t: 1 / np.prod(1 + branches / np.sin(t) ** 2), 0, np.pi / 2
    )
    assert_agrees(figure(run(GRID, link), "ber"), area / np.pi)


@pytest.mark.parametrize("name", DISTURBANCES)
def test_irc_and_perfect_decode_what_a_receiver_that_ignores_it_loses(name):
    receivers = {
        "perfect": {},
        "lmmse": {},
        "ls": {},
        "deaf": {"estimator": "lmmse", "interference": "ignored"},
    }
    *rejecting, deaf = run(NR, DISTURBANCES[name] | {"receivers": receivers, "snr_db": 18})["bler"]
    assert max(rejecting) <= 0.2 and deaf >= 0.8


@pytest.mark.parametrize("detector", DETECTORS.built_in())
@pytest.mark.parametrize("cfo", [None, {"max": 0.2}])
def test_every_detector_works_under_a_covariance(detector, cfo):
    link = NEIGHBOUR | {"trials": 2, "snr_db": 30, "antennas": {"tx": 2, "rx": 4}, "cfo": cfo}
    link |= {"channel": {"profile": "epa", "fdT": 0.02}, "receivers.perfect.detector": detector}
    link["interferers.x"] = {"kind": "ofdm", "sir_db": -10}
    assert run(GRID, link)["ber"] < (0.02 if cfo else 0.002)


def test_perfect_mends_samples_that_impulses_hit_on_one_antenna():
    link = {"antennas.rx": 1, "snr_db": 30, "nr.mcs": 22, "receivers": {"perfect": {}, "lmmse": {}}}
    link |= {
        "channel": {"fading": "none"},
        "interferers.x": {"kind": "impulses", "sir_db": -30, "share": 0.03},
    }
    assert run(NR, link)["bler"].tolist() == [0, 1]


def test_the_measured_covariance_is_the_true_one():
    observation, _ = frames(point(NR, {"nr": {"prbs": 24, "mcs": 5}}), 30)
    mixing = np.array([[3, 0, 0, 0], [2j, 1, 0, 0], [0, 0, 0.5, 0], [1, 0, 0, 2]])
    extra = mixing @ complex_normal(generator(), observation.received.shape)
    grid = to_subcarriers(extra)
    grid[..., 256:] = 0  # only the lower half of the band
    observation.received[...] += to_samples(grid)
    found = measure_noise(observation).covariance.mean(axis=0)
    white = observation.model.noise_variance * np.eye(4)
    for part, true in (
        (slice(124, 200), white + mixing @ mixing.conj().T),
        (slice(320, 390), white),
    ):
        ratios = np.linalg.eigvals(np.linalg.solve(true, found[part].mean(axis=0))).real
        assert abs(db(ratios)).max() < 2


def test_irc_is_the_default_only_where_the_noise_is_coloured():
    def chosen(changes):
        return point(NR, changes).receivers["lmmse"].settings.get("interference")

    assert chosen({}) is chosen({"radio.rx.adc.bits": 6}) is None
    assert chosen(NEIGHBOUR) == chosen({"radio.rx.gains_db": [3, 0, 0, 0]}) == "irc"
    with pytest.raises(ofdmsim.InputError, match="interference: the pilots are no more than"):
        point(GRID, {"frame.pilots": 1, "receivers": {"lmmse": {"interference": "irc"}}})


def test_in_white_noise_irc_estimates_as_well():
    receivers = {
        "plain": {"estimator": "lmmse"},
        "irc": {"estimator": "lmmse", "interference": "irc"},
    }
    results = run(NR, {"snr_db": 3, "trials": 24, "receivers": receivers})
    for metric in ("mse_channel", "ber"):
        assert results[metric][1] == pytest.approx(results[metric][0], rel=0.08)


def test_lmmse_with_correlated_antennas_is_the_joint_wiener_filter():
    link = {"antennas.tx": 2, "snr_db": 0, "frame.symbols": 1, "receivers": {"lmmse": {}}}
    setup = point(GRID, link | {"channel": {"fdT": 0, "correlation": {"rx": 0.8, "tx": 0.5}}})
    observation, truth = frames(setup, 1)
    model, pilots = setup.model, observation.known[0, 0, 0]
    prior = np.kron(model.rx_covariance, model.tx_covariance)
    mixing = np.kron(np.eye(3), observation.symbols[0, 0][:, pilots].T)
    heard = to_subcarriers(observation.received[0, 0])[:, pilots].ravel()
    gram = mixing @ prior @ mixing.conj().T + model.noise_variance * np.eye(len(heard))
    expected = prior @ mixing.conj().T @ np.linalg.solve(gram, heard)
    found = setup.receivers["lmmse"].receive(observation, truth).gains
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-8)


@pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")
@pytest.mark.parametrize("name", ESTIMATORS.built_in())
@pytest.mark.parametrize("users", [None, TWO], ids=["alone", "two users"])
def test_every_estimator_runs_in_a_cell_or_refuses_with_a_reason(name, users):
    changes = {
        "trials": 1,
        "snr_db": 20,
        "nr.prbs": 2,
        "nr.mcs": 4,
        "cfo.value": 0.02,
        "antennas.rx": 2,
    }
    changes |= {"channel": {"fdT": 0.01}, "users.each": users, "receivers": {name: {}}}
    changes |= {
        "interferers.x": {"kind": "ofdm", "inr_db": 0},
        "radio": {"clock_ppm": 5, "rx": {"adc": {"bits": 8}}},
    }
    try:
        point(NR, changes)
    except ofdmsim.InputError as error:
        assert f"receivers.{name}" in str(error) and name not in ("turbo", "lmmse", "ls", "bem_ekf")
    else:
        assert run(NR, changes)["ber"] < 0.2


@pytest.mark.parametrize("name", ["soft_ekf", "bem_ekf", "kalman"])
@pytest.mark.parametrize(
    "interferer",
    [
        {"kind": "ofdm", "inr_db": 30, "prbs": [1, 1]},
        {"kind": "tone", "sir_db": 3, "frequency_hz": -910e3},
    ],
    ids=["one PRB", "tone"],
)
def test_a_method_that_measures_no_interference_is_told_its_power(name, interferer, recwarn):
    link = {"snr_db": 24, "nr.mcs": 6, "receivers": {name: {}}, "interferers.x": interferer}
    assert run(NR, link)["bler"] == 0 and not recwarn


def test_the_told_noise_is_what_arrives():
    link = NEIGHBOUR | {"radio.rx.noise_db": [0, 26, 0, 0], "receivers": {"soft_ekf": {}}}
    setup = point(NR, link)
    extra = added(NEIGHBOUR | {"radio.rx.noise_db": [0, 26, 0, 0]}, link=NR)
    told = setup.receivers["soft_ekf"].admit(*frames(setup, 1)).model.noise_variance
    assert told == pytest.approx(spectrum(extra)[setup.model.waveform.band].mean(), rel=0.05)


DIRECT_RAY = {
    "trials": 8,
    "nr": {"spacing_khz": 60, "prbs": 3, "mcs": 22, "dmrs": {"additional_position": 1}},
    "channel": {"profile": "tdl_d", "delay_spread_ns": 50, "fdT": 0.02, "correlation": "medium"},
    "cfo": {"value_hz": 300},
}


@pytest.mark.parametrize("name", ["lmmse", "ls"])
def test_irc_does_not_cancel_the_signal_at_a_high_snr(name):
    link = {"interferers.x": {"kind": "impulses", "sir_db": 5, "share": 0.002}}
    link |= {"ofdm.spreading": "otfs", "sweep": {"snr_db": [50, 70, 100]}}
    receivers = {way: {"estimator": name, "interference": way} for way in ("irc", "ignored")}
    irc, ignored = run(NR, DIRECT_RAY | link | {"receivers": receivers})["ber"].T
    assert (irc < 1.5 * ignored + 1e-3).all()


@pytest.mark.parametrize("name", ["perfect", "lmmse", "turbo"])
def test_beside_another_user_the_errors_fall_with_the_snr(name):
    nr = {"spacing_khz": 60, "prbs": 3, "mcs": 1, "layers": 2, "transform_precoding": True}
    link = {"nr": nr, "trials": 2, "cfo": None, "receivers": {name: {}}}
    link |= {"users.each": {"a": {}, "b": {"nr": {"rnti": 2, "first_prb": 3}}}}
    low, high = run(NR, DIRECT_RAY | link | {"sweep": {"snr_db": [15, 50]}})["ber"]
    assert high < 0.1 * low
