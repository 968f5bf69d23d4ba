import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from ofdmsim.channel.fading import Jakes
from ofdmsim.channel.profiles import Profile
from ofdmsim.detectors.interface import Detector
from ofdmsim.detectors.soft_ic import SoftCancellation
from ofdmsim.detectors.soft_output import Banded, posterior
from ofdmsim.filtering.bases import polynomials
from ofdmsim.inference.turbo.fitting import refit
from ofdmsim.inference.turbo.frame import cut_spans
from ofdmsim.inference.turbo.scoring import Rows, score
from ofdmsim.inference.turbo.smoother import Posterior, Prior
from ofdmsim.inference.turbo.spectra import Factor
from ofdmsim.inference.turbo.tiles import cut_tiles
from ofdmsim.pipeline import simulate_batch
from ofdmsim.records import Truth
from ofdmsim.scenario.memory import decoding_bytes
from ofdmsim.scenario.sizing import bytes_per_trial
from ofdmsim.streams import complex_normal
from ofdmsim.waveform.constellation import Constellation
from ofdmsim.waveform.ofdm import to_samples, to_subcarriers
from tests.setups import frames, point

SLOT = {
    "trials": 2,
    "snr_db": 20,
    "nr": {
        "spacing_khz": 15,
        "prbs": 8,
        "layers": 2,
        "mcs": 12,
        "dmrs": {"additional_position": 2},
    },
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.15},
    "cfo": {"value": 0.3},
    "receivers": {"turbo": {}},
}
PLAIN = {
    "trials": 2,
    "snr_db": 25,
    "ofdm": {"subcarriers": 64},
    "frame": {"symbols": 12},
    "channel": {"profile": "eva", "fdT": 0.05},
    "cfo": {"value": 0.1},
    "receivers": {"turbo": {"detector": "ml"}},
}


def scores(base, changes=None, name="turbo"):
    setup = point(base, changes)
    found = simulate_batch(setup, range(setup.settings.trials), [name])[name]
    return {key: trace.values for key, trace in found.items()}


def from_noise(setup, level):
    observation = frames(setup)[0]
    noise = level * complex_normal(np.random.default_rng(3), observation.received.shape)
    return setup.receivers["turbo"].receive(replace(observation, received=noise), Truth())


def test_the_smoother_is_the_dense_gaussian_posterior():
    random = np.random.default_rng(0)
    symbols, terms, streams, modes, courses, rx = 4, 2, 2, 3, 3, 2
    in_time = complex_normal(random, (courses, symbols, terms))
    falling = np.array([1, 0.3, 0.01])
    prior = Prior(Factor(None, falling, None), Factor(in_time, falling, None), streams, least=0.005)
    assert len(prior.pairs[0]) == 6
    columns = complex_normal(random, (symbols, 20, terms * streams * modes))
    received, heard = complex_normal(random, (symbols, 20, rx)), np.array([0, 3])
    adjoint = columns[heard].conj().mT
    found = Posterior(prior, adjoint @ columns[heard], adjoint @ received[heard], heard)

    mode, course = prior.pairs
    spread = np.einsum("akj,tu,ad->kjtdua", in_time[course], np.eye(streams), np.eye(modes)[mode])
    spread = spread.reshape(symbols, columns.shape[-1], -1)
    regressors = (columns @ spread)[heard].reshape(40, -1)
    system = regressors.conj().T @ regressors + np.eye(spread.shape[-1])
    weights = np.linalg.solve(system, regressors.conj().T @ received[heard].reshape(40, rx))
    np.testing.assert_allclose(found.coefficients(), spread @ weights, atol=1e-10)
    variances = np.einsum("kca,ab,kcb->kc", spread, np.linalg.inv(system), spread.conj()).real
    errors = variances.reshape(symbols, terms, streams, modes).sum(axis=2) @ falling
    np.testing.assert_allclose(found.errors(), errors, atol=1e-10)


def test_a_tile_that_fills_the_band_has_the_exact_ici():
    random, band = np.random.default_rng(1), np.arange(32)
    (tile,) = cut_tiles(band, band, 32)
    sent, mode = complex_normal(random, (1, 1, 32)), complex_normal(random, (1, 32))
    exact = to_subcarriers(to_samples(sent[0] * mode) * polynomials(3, 32))
    np.testing.assert_allclose(tile.shape.columns(sent, mode, 3)[0], exact, atol=1e-12)


@pytest.mark.parametrize(
    "own", [np.arange(410, 3686), np.arange(420, 3000, 7), np.arange(900, 940)]
)
def test_tiles_cover_the_band_once(own):
    band, total = np.arange(410, 3686), np.zeros(4096)
    for tile in cut_tiles(own, band, 4096):
        total[tile.targets] += tile.shares
        assert len(tile.rows) <= 400
    np.testing.assert_allclose(total, np.isin(np.arange(4096), band))


@pytest.mark.parametrize(("symbols", "length"), [(5, 24), (25, 24), (200, 24), (37, 4)])
def test_windows_overlap_and_stand_for_each_symbol_once(symbols, length):
    spans, every = cut_spans(symbols, length), np.arange(symbols)
    assert np.concatenate([every[span.kept] for span in spans]).tolist() == every.tolist()
    assert all(set(every[span.kept]) <= set(every[span.symbols]) for span in spans)
    assert sum(len(every[span.symbols]) for span in spans) <= 2 * symbols


@pytest.mark.parametrize("noise", [2.0, 0.3, 0.03])
def test_the_score_has_mean_zero_at_the_true_channel_at_any_snr(noise):
    """Regressing on the soft symbols, which leaves out the drag, does not."""
    random, constellation, cells = np.random.default_rng(2), Constellation(4), 20_000
    channel = np.array([[1, 0.5j], [-0.3, 0.8]])
    sent = constellation.points[random.integers(16, size=(cells, 2))]
    received = sent @ channel.T + np.sqrt(noise) * complex_normal(random, (cells, 2))
    matrices, level = np.broadcast_to(channel, (1, cells, 1, 2, 2)), np.full((1, cells), noise)
    system = Banded(matrices, received[None], level, np.zeros((1, cells, 2), complex))
    found = posterior(system, np.zeros((1, cells, 2, 4)), constellation, jointly=True)
    residual, every = (received - found.mean[0] @ channel.T).T[None], np.ones((1, cells), bool)
    spectra = np.broadcast_to(channel.T[..., None], (1, 2, 2, cells))
    rows = Rows(residual, level, ~every, every, every[0])
    got, _ = score(spectra, found.mean.mT, np.moveaxis(found.covariance, 1, -1), rows)
    naive = got.pull[0] * got.symbols[0, :, None].conj()

    def in_standard_errors(slopes):
        return (abs(slopes.mean(axis=-1)) / slopes.std(axis=-1) * np.sqrt(cells)).max()

    assert in_standard_errors(naive - got.drag[0]) < 4 < in_standard_errors(naive)


@pytest.mark.parametrize("base", [SLOT, PLAIN])
def test_it_reads_no_statistics_and_no_scale(base):
    setup = point(base)
    observation, receive = frames(setup)[0], setup.receivers["turbo"].receive
    plain = receive(observation, Truth())
    nonsense = replace(
        observation.model,
        profile=Profile(np.array([3.0, 11.0]), np.array([0.5, 0.5])),
        fading=Jakes(2.5),
        noise_variance=1e4,
        user_powers=np.array([1e-3]),
        oscillator=replace(observation.model.oscillator, max=1e-3),
    )
    misled = receive(replace(observation, model=nonsense), Truth())
    np.testing.assert_array_equal(misled.channel.coefficients, plain.channel.coefficients)
    np.testing.assert_array_equal(misled.symbols, plain.symbols)
    for scale in (1e-6, 1e4):
        scaled = receive(replace(observation, received=scale * observation.received), Truth())
        np.testing.assert_array_equal(scaled.symbols, plain.symbols)
        np.testing.assert_array_equal(scaled.payload, plain.payload)
        np.testing.assert_allclose(
            scaled.channel.coefficients / scale, plain.channel.coefficients, atol=1e-9
        )


@pytest.mark.parametrize("statistics", ["learnt", "known"])
@pytest.mark.parametrize("level", [0, 1])
def test_noise_or_silence_gives_failed_blocks(level, statistics):
    estimate = from_noise(point(SLOT, {"receivers.turbo.statistics": statistics}), level)
    assert not estimate.crc_ok.any() and np.isfinite(estimate.channel.coefficients).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("level", [0, 1])
def test_noise_or_silence_gives_a_finite_channel_without_a_code(level):
    assert np.isfinite(from_noise(point(PLAIN), level).channel.coefficients).all()


def test_it_decodes_where_the_pilots_are_too_far_apart_to_interpolate():
    rival = {"receivers": {"lmmse": {"detector": "ml"}}, "cfo": None}
    assert scores(SLOT, rival, "lmmse")["bler"].all() and not scores(SLOT)["bler"].any()


def test_it_offers_what_it_has_learnt():
    wanted = ["learnt_snr_db", "learnt_cfo", "learnt_fdT", "learnt_delay_profile"]
    setup = point(SLOT, {"traces": wanted, "nr.prbs": 16, "cfo.value": -1.3})
    found = simulate_batch(setup, range(4), ["turbo"])["turbo"]
    assert found["learnt_snr_db"].values.mean() == pytest.approx(20, abs=2)
    assert found["learnt_cfo"].values.mean() == pytest.approx(-1.3, abs=0.03)
    assert found["learnt_fdT"].values.mean() == pytest.approx(0.15, rel=0.2)
    profile, true = found["learnt_delay_profile"], setup.model.profile
    centre = profile.values.mean(axis=0) @ profile.axes["delay_samples"]
    assert centre == pytest.approx(true.powers @ true.delays, abs=0.6)


@pytest.mark.parametrize("statistics", ["learnt", "known"])
@pytest.mark.parametrize(
    "changes",
    [
        {"frame": {"symbols": 40, "training_symbols": 2, "pilots": 0}},
        {"frame": {"symbols": 40, "pilot_symbols": [30, 32], "pilot_spacing": 1}},
        {"users": {"count": 2, "assignment": "interleaved"}, "cfo": {"max": 0.3}},
        {
            "antennas": {"tx": 2, "rx": 2},
            "cfo": {"value": [[0.1, -0.1], [0.2, 0]], "phase": "per_symbol"},
        },
        {"antennas": {"tx": 2, "rx": 2}, "frame.pilot_sequence": "orthogonal"},
        {"channel.fading": "gauss_markov"},
        {"ofdm.subcarriers": 1024, "frame.symbols": 4, "ofdm.cyclic_prefix": 32},
    ],
)
def test_it_finds_the_channel_on_any_grid(changes, statistics):
    common = {"antennas.rx": 2, "receivers.turbo": {"statistics": statistics}}
    found = scores(PLAIN, common | changes)
    assert found["mse_channel"].max() < 3e-3 and found["ber"].max() < 2e-3


@pytest.mark.parametrize("symbols", [14, 30])
def test_without_a_code_it_learns_the_delays_nearly_as_well_as_if_told(symbols):
    """With the delays left on their grid, it has several times the error."""
    link = {
        "trials": 3,
        "snr_db": 30,
        "ofdm": {"subcarriers": 64, "cyclic_prefix": 16, "modulation": "64qam"},
        "frame": {"symbols": symbols, "training_symbols": 2, "pilot_spacing": 8},
        "channel": {"profile": "gsm_tu6", "fdT": 0.15},
        "traces": ["learnt_delay_profile"],
        "receivers": {"turbo": {}, "told": {"estimator": "turbo", "statistics": "known"}},
    }
    learnt, told = (scores(link, name=name)["mse_channel"] for name in link["receivers"])
    assert np.median(learnt / told) < 1.4


@pytest.mark.parametrize(("statistics", "most"), [("learnt", 0.13), ("known", 0.06)])
def test_at_a_low_snr_the_noise_on_a_few_pilots_does_not_choose_the_offset(statistics, most):
    """Guessing that there is no offset would miss by 0.15."""
    crowded = {
        "trials": 4,
        "snr_db": -2,
        "ofdm": {"subcarriers": 64, "cyclic_prefix": 16},
        "antennas": {"tx": 2, "rx": 4},
        "users": {"count": 3, "assignment": "interleaved"},
        "frame": {"symbols": 24, "training_symbols": 1, "pilot_spacing": 6},
        "channel": {"profile": "epa", "fdT": 0.2},
        "cfo": {"max": 0.3},
        "receivers": {"turbo": {"statistics": statistics, "iterations": 0, "cfo_range": 0.3}},
    }
    assert scores(crowded)["mae_cfo"].mean() < most


def test_the_gain_does_not_inflate_where_the_data_are_doubtful():
    plain = {"snr_db": 0, "ofdm.modulation": "16qam", "channel": {"fading": "none"}, "cfo": None}
    setup = point(PLAIN, plain | {"trials": 8, "frame.symbols": 24})
    channel = setup.receivers["turbo"].receive(*frames(setup)).channel
    gains = abs(channel.coefficients[..., 0]).reshape(8, -1).mean(axis=1)
    assert abs(gains.mean() - 1) < 0.02 + 4 * gains.std() / np.sqrt(8)


class WithoutMean(Detector):
    def detect(self, snapshot):
        return replace(SoftCancellation().detect(snapshot), mean=None, variance=None)


class DoubtsThePilots(Detector):
    def detect(self, snapshot):
        found = SoftCancellation().detect(snapshot)
        doubt = np.eye(snapshot.waveform.user_tx)[..., None] * ~snapshot.data[:, None]
        return replace(found, covariance=found.covariance + doubt)


@pytest.mark.parametrize("name", ["WithoutMean", "DoubtsThePilots"])
def test_a_plug_in_need_not_give_all_moments_nor_clear_the_known_cells(name):
    own = scores(PLAIN, {"receivers.turbo.detector": "soft_ic"})
    plugged = scores(PLAIN, {"receivers.turbo.detector": f"{__name__}:{name}"})
    np.testing.assert_allclose(plugged["mse_channel"], own["mse_channel"], rtol=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"ofdm": {"subcarriers": 256, "cyclic_prefix": 64}, "frame.symbols": 6},
        {"code": {"rate": 0.5}, "frame.symbols": 300, "receivers": {"perfect": {}}},
    ],
)
def test_the_memory_of_a_long_prefix_or_a_long_block_is_foreseen(changes):
    setup = point(PLAIN, {"antennas": {"tx": 2, "rx": 2}} | changes)
    simulate_batch(setup, [0], setup.names)  # compiles
    tracemalloc.start()
    simulate_batch(setup, [0], setup.names)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * (bytes_per_trial(setup) + decoding_bytes(setup.scene))


@pytest.mark.parametrize("statistics", ["learnt", "known"])
def test_a_block_that_passes_at_once_still_teaches_the_channel(statistics):
    receivers = {"turbo": {"statistics": statistics}, "lmmse": {}}
    easy = {"snr_db": 25, "nr.mcs": 4, "channel.fdT": 0.005, "cfo": None, "receivers": receivers}
    turbo, lmmse = (scores(SLOT, easy, name)["mse_channel"].mean() for name in receivers)
    assert turbo < lmmse


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_fit_that_runs_away_is_not_taken(monkeypatch):
    def unstable(*arguments, **options):
        fit = refit(*arguments, **options)
        return replace(fit, spectra=1e3 * fit.spectra)

    monkeypatch.setattr("ofdmsim.inference.turbo.window.refit", unstable)
    assert scores(PLAIN)["mse_channel"].max() < 200


def test_it_finds_an_echo_beyond_the_prefix():
    """Left out, the echo alone would be an error of a tenth."""
    echo = {"profile": {"delays_samples": [0, 17], "powers_db": [0, -9.5]}, "fading": "none"}
    found = scores(SLOT, {"channel": echo, "nr.layers": 1, "nr.mcs": 5})
    assert found["mse_channel"].max() < 0.01
