"""CDL and channel files against Sionna and against our own fading, and their intervals."""

import os
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy

from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.channel.fading import Correlation, Jakes, Links, Stretch
from ofdmsim.channel.source import pass_stream
from ofdmsim.methods.baselines import Wiener
from ofdmsim.numerics.streams import Streams
from ofdmsim.receiver.scoring import UNIT
from ofdmsim.results.intervals import interval_of
from tests.channel.saving import LINK, error_db, met, save
from tests.setups import ROOT, SEED, assert_agrees, draw_channel, figure, generator, point, run

pytestmark = [pytest.mark.verify, pytest.mark.filterwarnings("ignore::ofdmsim.InputWarning")]


def by_sionna(job, folder):
    if not (python := os.environ.get("SIONNA_PYTHON")):
        pytest.skip("SIONNA_PYTHON names no interpreter with Sionna")
    script = Path(__file__).with_name("sionna_channels.py")
    subprocess.run([python, script, job, folder, str(SEED)], check=True)
    return folder


@pytest.fixture(scope="module")
def sionnas_clusters(tmp_path_factory):
    return by_sionna("clusters", tmp_path_factory.mktemp("clusters"))


def second_moments(gains, delays):
    """Each trial's, from (trial, rx, tx, path, time). Paths of one delay are taken together."""
    links = gains[..., 0].reshape(len(gains), -1, len(delays))
    merged = np.isclose(delays[:, None], np.unique(delays.round(4)), atol=1e-3)
    in_time = np.einsum("brtps,brtp->bps", gains[..., 1:], gains[..., 0].conj())
    return {
        "delay profile": np.mean(abs(links) ** 2, axis=1) @ merged,
        "spatial covariance": links @ links.conj().swapaxes(1, 2),
        "time correlation": in_time.swapaxes(1, 2) @ merged / links.shape[1],
    }


@pytest.mark.parametrize("polarisations", [1, 2])
@pytest.mark.parametrize("model", "ABCDE")
def test_cdl_has_sionnas_statistics(sionnas_clusters, model, polarisations):
    a, tau = np.load(sionnas_clusters / f"{model}{polarisations}.npz").values()
    dual, both = polarisations == 2, {"columns": 2, "polarisations": polarisations}
    changes = {
        "antennas": {
            "rx_array": both | {"rows": 2, "pattern": "tr38901"},
            "tx_array": both | {"pattern": "tr38901" if dual else "isotropic"},
        },
        "channel": {"profile": f"cdl_{model}", "delay_spread_ns": 300, "doppler_hz": 5000},
        "channel.direction_deg": 60 if dual else None,
    }
    setup = point(LINK, changes)
    channel, paths = draw_channel(setup.source, Streams(setup.seed, range(len(a))))
    gains = np.moveaxis(paths.coefficients @ channel.basis[:, 0], 1, -1)  # whatever the prefix
    fading = setup.source.multipath.fading
    assert np.sort(setup.source.delays) == pytest.approx(np.sort(2e6 * tau), abs=1e-4)
    # Sionna's gains include the elements', which are known in closed form.
    ours = second_moments(gains * np.sqrt(fading.path_powers.sum()), setup.source.delays)
    for name, theirs in second_moments(a.astype(complex), 2e6 * tau.astype(float)).items():
        error = np.sqrt((theirs.var(axis=0) + ours[name].var(axis=0)) / len(a))
        gap = abs(theirs.mean(axis=0) - ours[name].mean(axis=0))
        size = np.linalg.norm(gap) / np.linalg.norm(theirs.mean(axis=0))
        print(
            f"CDL-{model} x{polarisations}, {name}: differs by {size:.1%}; in standard errors, "
            f"RMS {np.sqrt(np.mean((gap / error) ** 2)):.2f}, at most {(gap / error).max():.2f}"
        )
        assert (gap / error).max() < 4.5


class Uncorrelated(Wiener):
    """`lmmse`, taking the antennas to be independent."""

    def estimate(self, observation, detector):
        model = replace(observation.model, rx_covariance=None, tx_covariance=None)
        return super().estimate(replace(observation, model=model), detector)


def test_the_antennas_covariances_help_lmmse_under_cdl():
    estimators = {"told": "lmmse", "not told": f"{__name__}:Uncorrelated"}
    changes = {
        "receivers": {k: {"estimator": v, "detector": "soft_ic"} for k, v in estimators.items()},
        "trials": 200,
        "sweep": {"snr_db": "1:1:5"},
        "plots": [],
    }
    results = run(ROOT / "configs/nr_cdl.yaml", changes)
    told, not_told = results["mse_channel"].T
    row, _ = results.crossing(bler=0.1, against="not told")
    print("MSE gain in dB:", (10 * np.log10(not_told / told)).round(2))
    print("SNR saved: {gain_db:.2f} ({gain_db_low:.2f} to {gain_db_high:.2f})".format_map(row))
    assert (told < 0.9 * not_told).all()
    assert row["gain_db_high"] > 0


def test_sionnas_gains_give_its_received_samples(tmp_path):
    """What is left falls with the length of its filter, whose sinc is cut off."""
    by_sionna("replay", tmp_path)
    for name in ("tdl", "cdl"):
        for reach, most_db in ((6, -20), (200, -45)):
            sent, received = np.load(tmp_path / f"{name}{reach}-samples.npz").values()
            given = {"file": str(tmp_path / f"{name}{reach}.npz"), "file_rate_hz": 2e6}
            changes = {"antennas.tx": 2, "frame.symbols": 33, "channel.normalise": "none"}
            source = point(LINK | {"channel": given}, changes).source
            late = np.pad(sent, [(0, 0), (reach, 0)])  # its output begins with its earliest tap
            trials = np.argsort(met(source, range(3))[0]).tolist()  # in the file's order
            ours = np.array([pass_stream(late, source, Streams(1, [trial])) for trial in trials])
            left_db = error_db(ours, received[..., : ours.shape[-1]])
            print(f"{name}, {reach} taps on each side: {left_db:.1f} dB")
            assert left_db < most_db


@pytest.mark.parametrize("form", ["paths", "response"])
def test_a_file_written_from_tdl_c_gives_its_bler(tmp_path, form):
    trials, per_symbol = 1500, 2
    link = {
        "trials": trials,
        "snr_db": 9,
        "metrics": ["bler", "mse_channel"],
        "nr": {"prbs": 4, "mcs": 14, "dmrs": {"additional_position": 2}},
        "antennas": {"rx": 2},
        "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.08},
        "receivers": {"lmmse": {}, "perfect": {"detector": "lmmse"}},
    }
    source = point(link).source
    waveform, profile = source.waveform, source.multipath.profile
    steps, rate_hz = 14 * per_symbol, waveform.sample_rate_hz
    drawn = Jakes(0.08 / per_symbol).draw(
        Links(2, 1, 1, profile, Correlation()),
        Stretch(steps, 1, 0, 1, 1, steps),
        Streams(SEED, range(trials), "for the file/"),
    )
    gains = drawn.coefficients[..., 0] * np.sqrt(profile.powers)
    if form == "response":
        file = save(tmp_path, response=gains[:, ::per_symbol] @ source.signatures[:, waveform.band])
    else:
        file = save(
            tmp_path,
            gains=np.moveaxis(gains, 1, -1),
            delays_s=profile.delays / rate_hz,
            rate_hz=per_symbol * rate_hz / waveform.symbol_samples,
        )
    direct, replayed = run(link), run(link | {"channel": {"file": file}})
    for metric, receiver in (("bler", "lmmse"), ("bler", "perfect"), ("mse_channel", "lmmse")):
        (value, error), ours = figure(direct, metric, receiver), figure(replayed, metric, receiver)
        print(f"{metric}, {receiver}: {value:.4g} +- {error:.2g}; from the file {ours[0]:.4g}")
        assert_agrees(ours, value, error / value)


def test_intervals_cover_with_ten_realisations_and_a_thousand_trials(tmp_path):
    """Each file holds ten draws of a Rayleigh channel. The truth is the mean over all draws."""
    files, names = 60, ("ber", "bler")
    link = {
        "snr_db": 6,
        "metrics": list(names),
        "ofdm": {"subcarriers": 32, "cyclic_prefix": 4},
        "frame": {"symbols": 2},
        "code": {"rate": 0.5},
        "receivers": {"perfect": {"detector": "lmmse"}},
    }

    def simulated(count, trials, index):
        gains = generator(index).normal(size=(count, 1, 1, 2, 2)) @ [0.5, 0.5j]
        file = save(tmp_path, gains=gains, delays_s=[0, 1e-6])
        setup = point(link | {"seed": index, "channel": {"file": file, "normalise": "none"}})
        return simulate_batch(setup, range(trials), ["perfect"])["perfect"]

    every = simulated(10_000, 10_000, files)
    truth = {name: interval_of(name, every).mean for name in names}
    covered = np.zeros((2, len(names)), int)
    for index in range(files):
        scores = simulated(10, 1000, index)
        for row, given in enumerate((scores, {k: v for k, v in scores.items() if k != UNIT})):
            found = (interval_of(name, given) for name in names)
            covered[row] += [i.low <= truth[n] <= i.high for i, n in zip(found, names, strict=True)]
    print(f"of {files}, {names} = {truth}: covered {covered[0]}; trial by trial {covered[1]}")
    assert covered[0].min() >= scipy.stats.binom.ppf(1e-3, files, 0.95) > covered[1].max()
