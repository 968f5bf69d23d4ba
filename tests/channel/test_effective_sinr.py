"""The effective SINR, against a dense calculation on the channel that a simulation meets."""

import tracemalloc

import numpy as np
import pytest
import scipy

from ofdmsim import InputError
from ofdmsim.campaign.pipeline import simulate_views
from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.channel import effective_sinr
from ofdmsim.link.information import bit_errors, equivocation, loss_curve
from ofdmsim.numerics.streams import Streams
from ofdmsim.results.panels import build_panel
from ofdmsim.scenario.ranking import fades, rank_sinr_db, why_not_screened
from ofdmsim.scenario.schema import PlotSection
from tests.setups import ROOT, point, run, scenario

TDL = {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.03}
COMMON = {"snr_db": 8, "antennas": {"rx": 2}, "channel": TDL, "receivers": {"perfect": {}}}
NR = COMMON | {"nr": {"prbs": 4, "mcs": 10, "spacing_khz": 30}}
UNCODED = COMMON | {
    "ofdm": {"subcarriers": 32, "cyclic_prefix": 4},
    "frame": {"symbols": 6},
    "channel": {"profile": {"delays_samples": [0, 1, 2.5], "powers_db": [0, -2, -4]}, "fdT": 0.05},
}
FLAT = {"profile": {"delays_samples": [0], "powers_db": [0]}, "fdT": 0}
CELL = {"kind": "ofdm", "inr_db": 12, "prbs": [1, 2], "symbols": [3, 9]}
USERS = {
    "a": {"nr": {"prbs": 3}},
    "b": {"power_db": -3, "nr": {"first_prb": 2, "prbs": 2, "mcs": 2, "dmrs": {"ports": [1]}}},
}
FILE = {"file": str(ROOT / "configs/cutting.npz")}
LINKS = {
    "one layer": (NR, {}),
    "code blocks": (NR, {"nr.prbs": 16, "nr.layers": 2, "nr.mcs": 20, "snr_db": 18}),
    "correlated": (NR, {"nr.layers": 2, "channel.correlation": "high"}),
    "precoded": (NR, {"nr.antenna_ports": 2, "nr.tpmi": 4}),
    "dft": (NR, {"nr.transform_precoding": True}),
    "otfs": (NR, {"ofdm.spreading": "otfs"}),
    "harq": (NR, {"nr.transmissions": 3}),
    "users": (NR, {"users.each": USERS, "cfo": {"max": 0.1}}),
    "fading cell": (NR, {"interferers.x": CELL | {"channel": TDL}}),
    "still cell": (NR, {"interferers.x": CELL}),
    "noisy antenna": (NR, {"radio.rx.noise_db": [0, 6]}),
    "rician": (NR, {"channel.profile": "tdl_d"}),
    "cdl": (NR, {"channel.profile": "cdl_c"}),
    "file": (NR, {"channel": FILE, "trials": 2}),
    "wifi": (COMMON, {"wifi": {"bytes": 40}, "channel.delay_spread_ns": 100}),
    "uncoded": (UNCODED, {"antennas.tx": 2, "frame.warmup_symbols": 3}),
    "ofdma": (UNCODED, {"users": {"count": 2, "assignment": "random", "powers_db": [0, -5]}}),
    "drifting paths": (
        UNCODED,
        {
            "channel.fdT": None,
            "channel.fading": "birth_death",
            "channel.birth": 0.5,
            "channel.death": 0.05,
            "channel.memory": 0.9,
            "channel.delay_drift": 0.2,
        },
    ),
}


def streams_at_antennas(views):
    """Every stream's spectra (symbol, subcarrier, term, rx), and 0 where it does not send."""
    streams = []
    for observation, truth in views:
        channel, sends = truth.gains, observation.model.waveform.occupied(observation.owner[0])
        spectra = channel.response().spectra[0] * sends[:, None]
        streams += list(
            np.moveaxis(spectra * np.exp(1j * np.pi * channel.cfo[0])[..., None, None], 2, 0)
        )
    if (intrusion := views[0][1].intrusion) and intrusion.cell_spectra is not None:
        sends = intrusion.cell_sends[0, :, None, :, 0, None, None]
        streams += list(np.moveaxis(intrusion.cell_spectra[0] * sends, 2, 0))
    return [spectra.transpose(0, 3, 2, 1).astype(complex) for spectra in streams]


def dense_sinrs(setup, views):
    """(symbol, subcarrier, stream), by inverting a matrix on every resource element."""
    streams, source = streams_at_antennas(views), setup.source
    ici = sum((abs(one[:, :, 1:]) ** 2).sum(axis=2).mean(axis=-1) for one in streams)
    noise = source.noise_variance * setup.scene.radio.noise_gains**2 + source.interference
    h = np.stack([one[:, :, 0] for one in streams], -1) / np.sqrt(noise + ici[..., None])[..., None]
    errors = np.linalg.inv(np.eye(len(streams)) + h.conj().swapaxes(-1, -2) @ h)
    return 1 / np.einsum("...ii->...i", errors).real - 1


def dense(setup, trial):
    """Each user's effective SINR over all transmissions."""
    lost, curves = {}, {}
    for transmission in range(len(setup.model.starts)):
        views = simulate_views(setup, Streams(setup.seed, [trial]), transmission)
        sinrs, first = dense_sinrs(setup, views), 0
        for place, (observation, _) in enumerate(views):
            waveform, chain = observation.model.waveform, observation.model.chain
            curve = loss_curve(waveform.constellation, equivocation if chain else bit_errors)
            for user, data in enumerate(np.split(observation.data[0], waveform.users, axis=1)):
                data = data.swapaxes(1, 2).copy()
                data[: setup.warmup_symbols] = False
                own, first = sinrs[..., first : first + waveform.user_tx], first + waveform.user_tx
                if waveform.spreading:
                    axes = (0, 1) if waveform.spreads_across_symbols else 1
                    errors = (data / (1 + own)).sum(axes, keepdims=True) + 1e-30
                    own = np.broadcast_to(data.sum(axes, keepdims=True) / errors - 1, own.shape)
                ends = np.cumsum(getattr(chain, "shares", [0]))[:-1] // waveform.constellation.bits
                blocks = np.split(np.exp(-curve.exponents(own[data]).astype(float)), ends)
                lost.setdefault((place, user), []).append([block.mean() for block in blocks])
                curves[place, user] = curve
    return [curves[key].sinr_db(-np.log(np.mean(lost[key], axis=0).max())) for key in lost]


def computed(setup, trials):
    return setup.effective_sinr.in_db(Streams(setup.seed, trials), setup.most_transmissions)


@pytest.mark.filterwarnings("ignore::ofdmsim.errors.InputWarning")
@pytest.mark.parametrize("link", LINKS)
def test_it_is_that_of_the_simulated_channel(link, monkeypatch):
    setup, trials = point(*LINKS[link]), [5, 0, 123_456]
    expected = np.array([dense(setup, trial) for trial in trials])
    coarse = computed(setup, [*trials, *range(6, 22)])
    assert coarse[:3] == pytest.approx(expected, abs=0.4)
    assert (np.vstack([computed(setup, [trial]) for trial in trials]) == coarse[:3]).all()
    monkeypatch.setattr(effective_sinr, "_WIDEST_STEP", 1)
    assert computed(point(*LINKS[link]), trials) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("snr_db", [-10, 5, 60])
def test_without_fading_it_is_the_snr_of_all_antennas(snr_db):
    setup = point(NR, {"channel": {"fading": "none"}, "snr_db": snr_db})
    assert rank_sinr_db(setup, [7]) == pytest.approx(snr_db + 10 * np.log10(2), abs=1e-3)
    assert not fades(setup) and fades(point(NR))


@pytest.mark.parametrize(("base", "rx"), [(NR, 1), (NR, 4), (UNCODED, 2)])
def test_in_flat_rayleigh_fading_it_is_chi_squared(base, rx):
    setup = point(base, {"channel": FLAT, "antennas.rx": rx})
    gains = 10 ** ((rank_sinr_db(setup, range(4000)) - 8) / 10)
    assert scipy.stats.kstest(gains, scipy.stats.gamma(rx).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    "interferer", [{"kind": "tone", "frequency_hz": 1e4}, {"kind": "impulses", "share": 0.02}]
)
def test_two_antennas_lose_little_to_an_interferer_that_defeats_one(interferer):
    def loss_db(rx):
        changes = {"antennas.rx": rx, "nr.prbs": 1, "channel.delay_spread_ns": 30}
        disturbed = changes | {"interferers.x": interferer | {"inr_db": 40}}
        quiet, loud = (rank_sinr_db(point(NR, own), range(64)) for own in (changes, disturbed))
        assert (quiet >= loud).all()
        return np.median(quiet - loud)

    assert loss_db(1) > 10 and loss_db(2) < 6


def test_it_predicts_the_bit_errors_of_each_uncoded_trial():
    setup = point(UNCODED, {"channel.fdT": 0, "frame.symbols": 40, "snr_db": 0})
    scores = simulate_batch(setup, range(48), ["perfect"])["perfect"]
    rate = scipy.stats.norm.sf(10 ** (rank_sinr_db(setup, range(48)) / 20))
    expected = rate * scores["bits"].values
    squares = (scores["bit_errors"].values - expected) ** 2 / (expected * (1 - rate))
    assert squares.sum() < scipy.stats.chi2.isf(1e-5, 48)


def test_users_are_ranked_by_what_they_have_to_spare():
    setup = point(NR, {"users.each": USERS})
    each, needed = computed(setup, range(50)), setup.effective_sinr.needed_db
    assert needed[0] > needed[1] + 5  # for the higher MCS
    assert rank_sinr_db(setup, range(50)) - needed[0] == pytest.approx((each - needed).min(axis=1))


def test_only_the_residual_bler_is_ranked_on_all_transmissions():
    setup = point(NR, {"nr.transmissions": 4})
    first, every = (rank_sinr_db(setup, range(200), metric) for metric in ("bler", "residual_bler"))
    assert every.std() < 0.7 * first.std()


@pytest.mark.filterwarnings("ignore::ofdmsim.errors.InputWarning")
def test_a_channel_file_limits_the_screened_trials():
    setup = point(NR, {"channel": FILE})
    assert why_not_screened(setup, 2) is why_not_screened(point(NR), 10**9) is None
    assert "channel file" in why_not_screened(setup, 10**6)


def test_memory_does_not_grow_with_the_trials():
    fades(setup := point(NR))
    tracemalloc.start()
    rank_sinr_db(setup, range(10_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6  # all their channels would take 27 MB


# ---- The metric.

ASKED = {"metrics": ["bler", "effective_sinr_db"]}


def test_it_is_a_metric_only_on_request():
    assert "effective_sinr_db" not in run(UNCODED, {"trials": 2}).metrics
    changes = LINKS["ofdma"][1] | {"metrics": "effective_sinr_db", "snr_db": -9, "trials": 20}
    results, each = run(UNCODED, changes), computed(point(UNCODED, changes), range(20))
    assert results["effective_sinr_db_by_user"][0] == pytest.approx(each.mean(axis=0))
    assert results["effective_sinr_db"] == pytest.approx(each.min(axis=1).mean())
    assert results["effective_sinr_db_low"] < results["effective_sinr_db"] < 0


def test_against_it_the_bit_error_rate_is_the_curve_in_plain_noise():
    changes = {"metrics": ["ber", "effective_sinr_db"], "channel.fdT": 0, "trials": 150}
    results = run(UNCODED | {"sweep": {"snr_db": [-4, 0, 0.01]}}, changes)
    plot = PlotSection(y=["ber"], x="effective_sinr_db")
    (curve,) = build_panel(plot, {"": results}).curves
    expected = scipy.stats.norm.sf(10 ** (curve.x / 20))
    assert np.ptp(curve.x) > 8 and np.mean((curve.low < expected) & (expected < curve.high)) > 0.85
    assert np.median(abs(curve.y / expected - 1)) < 0.1
    one, both = (
        build_panel(plot.model_copy(update={"where": {"snr_db": snrs}}), {"": results}).curves[0]
        for snrs in ([0], [0, 0.01])
    )
    assert np.median(both.high - both.low) > 0.85 * np.median(one.high - one.low)  # no news


@pytest.mark.parametrize(
    ("changes", "plot", "said"),
    [
        ({}, {}, "x: 'effective_sinr_db' is not among `metrics`"),
        (ASKED, {"trial": 0}, "trial: does not apply with effective_sinr_db"),
        (ASKED | {"find": {"bler": 0.1}}, {"y": "required_snr_db"}, "is not a metric"),
    ],
)
def test_a_plot_that_cannot_have_it_as_x_is_refused(changes, plot, said):
    plots = [{"y": "bler", "x": "effective_sinr_db"} | plot]
    with pytest.raises(InputError, match=said):
        scenario(NR | changes | {"plots": plots, "sweep": {"snr_db": [0, 1]}})


@pytest.mark.verify
@pytest.mark.parametrize(
    ("link", "snr_db"), [("one layer", 4), ("dft", 4), ("fading cell", 6), ("cdl", 4)]
)
def test_blocks_fail_below_one_effective_sinr_on_any_channel(link, snr_db):
    # Under spreading, an iterative receiver does better than the linear filter that is assumed.
    linear = {"snr_db": snr_db, "receivers.perfect": {"detector": "lmmse", "decoder_rounds": 1}}
    setup = point(LINKS[link][0], LINKS[link][1] | ASKED | linear)
    scores = simulate_batch(setup, range(300), ["perfect"])["perfect"]
    spare = scores["effective_sinr_db"].values - setup.effective_sinr.needed_db
    failed = scores["bler"].values
    assert failed[spare < 0].mean() > 0.95 and failed[spare > 2].mean() < 0.05
