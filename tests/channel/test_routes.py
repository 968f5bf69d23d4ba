"""Files whose level and delay change along them: which parts trials meet, their SNR and timing."""

import numpy as np
import pytest

from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.channel.files.replay import Dealing
from ofdmsim.errors import InputError
from ofdmsim.scenario.scenes import at_levels, levels_vary
from tests.channel.saving import LINK, SAMPLE_S, SYMBOL_S, Tones, met, replayed, save
from tests.setups import frames, generator, point

pytestmark = pytest.mark.filterwarnings("ignore:.*they are reused")
ONE_PASS = {"detector": "lmmse", "decoder_rounds": 1}
NR = {"snr_db": 10, "trials": 1, "nr": {"prbs": 6, "mcs": 10}, "receivers": {"lmmse": ONE_PASS}}


def turns(*shape):
    return np.exp(2j * np.pi * generator(*shape).random(shape))


def gaussian(*shape):
    return generator(*shape).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def link(tmp_path, changes=None, **arrays):
    return point(NR, {"channel.file": save(tmp_path, **arrays)} | (changes or {}))


def lost(setup, trials):
    return simulate_batch(setup, range(trials), ["lmmse"])["lmmse"]["bler"].values.ravel()


def band_powers(setup, trials):
    energies = frames(setup, trials)[1].gains.response().link_energy()
    return energies[..., setup.model.waveform.band].mean(axis=(1, 2, 3, 4))


@pytest.mark.parametrize("readers", [1, 2, 5])
@pytest.mark.parametrize(
    ("realisations", "stretches", "cycles"),
    [(2000, 1, 0), (1024, 1, 0), (1, 5000, 900), (1, 5000, 0), (3, 700, 900), (100, 50, 9)],
)
def test_every_prefix_of_the_trials_samples_the_whole_file(
    realisations, stretches, cycles, readers
):
    dealing = Dealing.of(realisations, stretches, cycles, readers)
    for reader in range(readers):
        places = np.array([dealing.place(trial, reader) for trial in range(400)]) + 0.5
        along_file = (places[:, 0] - 0.5 + places[:, 1] / stretches) / realisations
        # If each realisation is a route, so is the place within it.
        for shares in [along_file] + [places[:, 1] / stretches] * (realisations == 100):
            if dealing.period == 1 and readers > 1:  # each then has one piece, and no other
                continue
            for count in (16, 50, 64, 400):
                gap = abs(np.sort(shares[:count]) - (np.arange(count) + 0.5) / count).max()
                # Seven of ten random samples exceed the first limit.
                assert gap < max(0.7 / np.sqrt(count), 1 / dealing.period if readers > 1 else 0)


def test_a_file_that_alternates_gives_every_reader_both_kinds():
    dealing = Dealing.of(1024, 1, 0, 2)
    for reader in range(2):
        assert 24 <= sum(dealing.place(trial, reader)[0] % 2 for trial in range(64)) <= 40


@pytest.mark.verify
def test_a_few_trials_give_the_bler_of_a_whole_route(tmp_path):
    route = 10 ** np.linspace(0, -1, 2000).reshape(-1, 1, 1, 1) * turns(2000, 1, 1, 1)
    setup = link(tmp_path, {"snr_db": 8}, gains=route, delays_s=[0.0])
    tiled = link(tmp_path, {"snr_db": 8}, gains=route[15::31], delays_s=[0.0])
    whole = lost(tiled, 65).mean()
    assert 0.3 < whole < 0.6
    save(tmp_path, gains=route, delays_s=[0.0])
    assert lost(setup, 64).mean() == pytest.approx(whole, abs=0.07)


@pytest.mark.parametrize("normalise", ["file", "trial"])
@pytest.mark.parametrize("delays", ["shared", "by realisation", "by link"])
@pytest.mark.parametrize("second", [-0.627, 0.9])
def test_the_snr_is_that_in_the_band(tmp_path, normalise, delays, second):
    shape = {"shared": (), "by realisation": (16,), "by link": (16, 2, 1)}[delays]
    delays_s = [0, 5e-11, 9e-7] * generator().uniform(0.5, 1.5, (*shape, 3))
    gains = turns(16, 2, 1, 1) * [1, second, 0.1] * np.linspace(1, 2, 16)[:, None, None, None]
    changes = {"antennas.rx": 2, "channel.normalise": normalise}
    powers = band_powers(link(tmp_path, changes, gains=gains, delays_s=delays_s), 16)
    assert (powers if normalise == "trial" else powers.mean()) == pytest.approx(1, abs=2e-3)


def test_a_user_has_its_snr_in_its_own_part_of_the_carrier(tmp_path):
    changes = {"nr": {"prbs": 2, "mcs": 5, "first_prb": 7, "carrier_prbs": 24}}
    setup = link(tmp_path, changes, gains=turns(8, 1, 1, 1) * [1, 0.9j], delays_s=[0, 4e-7])
    assert band_powers(setup, 8).mean() == pytest.approx(1, abs=5e-3)


def test_receivers_are_told_the_power_that_cancelling_paths_leave(tmp_path):
    gains = np.concatenate([turns(400, 1, 1, 1) * [1, -0.9], 0.1 * turns(400, 1, 1, 2)[..., :1]], 3)
    changes = {"channel.normalise": "none"}
    model = link(tmp_path, changes, gains=gains, delays_s=[0, 5e-11, 2.8e-6]).model
    assert model.tx_powers == pytest.approx([0.02], rel=0.02)
    assert model.profile.powers[2] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("common_s", [1e-5, -3e-6, 2e-3, "by realisation"])
def test_a_common_delay_changes_nothing(tmp_path, common_s):
    gains, delays = turns(16, 1, 1, 4), np.array([3e-7, 0, 1e-7, 6e-7])
    if common_s == "by realisation":
        common_s = np.linspace(0, 1e-4, 16)[:, None]
    plain = frames(link(tmp_path, gains=gains, delays_s=delays), 16)[0]
    late = frames(link(tmp_path, gains=gains, delays_s=delays + common_s), 16)[0]
    assert late.received == pytest.approx(plain.received, abs=1e-6) and late.model.true_paths
    assert late.model.profile.delays == pytest.approx(plain.model.profile.delays, abs=1e-6)


@pytest.mark.parametrize("floor", [0, 1e-3])
def test_timing_finds_the_first_path_of_a_sounders_impulse_response(tmp_path, floor):
    gains, arrivals = floor * gaussian(12, 1, 1, 60), 20 + 2 * np.arange(12)
    gains[np.arange(12), 0, 0, arrivals], gains[np.arange(12), 0, 0, arrivals + 2] = 0.5, 1
    setup = link(tmp_path, {"snr_db": 25}, gains=gains, delays_s=5e-7 * np.arange(60))
    delays = replayed(setup.source, range(12))[1].delays[:, 0, 0, 0]
    first = np.searchsorted(setup.source.multipath.fading.paths, arrivals)
    assert delays[np.arange(12), first[met(setup.source, range(12))[0]]] == pytest.approx(0)
    assert not lost(setup, 12).any()


def test_timing_follows_a_first_path_that_comes_and_goes_in_a_long_record(tmp_path):
    rise = np.sin(np.pi / 2 * np.clip((np.arange(1400) - 700) / 100, 0, 1)) ** 2
    arrays = {"gains": [rise, 1 - rise], "delays_s": [2e-6, 12e-6], "rate_hz": 14e3}
    source = link(tmp_path, **arrays).source
    delays, stretches = (
        replayed(source, range(100))[1].delays[:, 0, 0, 0],
        met(source, range(100))[1],
    )
    assert delays[stretches < 49, 1] == pytest.approx(0)
    assert delays[stretches > 50, 0] == pytest.approx(0)


def told_db(setup, trials):
    models = (at_levels(setup.scene, trial, setup.models)[0] for trial in range(trials))
    return 10 * np.log10([model.tx_powers[0] for model in models])


LEVELS = 15 / np.linspace(15, 1500, 60).reshape(-1, 1, 1, 1)
TRACK = LEVELS * np.sqrt([0.8, 0.15, 0.05]) * turns(60, 2, 1, 3)
ON_TRACK = {"snr_db": 46, "antennas.rx": 2, "channel.normalise": "none"}


@pytest.mark.parametrize("shuffled", [False, True])
def test_the_far_end_of_a_track_is_received_as_if_it_were_alone(tmp_path, shuffled):
    shifts = 880 * np.cos(generator().uniform(0, [0, 6.28, 6.28], (60, 3)))

    def errors(places):
        arrays = {"gains": TRACK[places], "dopplers_hz": shifts[places]}
        setup = link(tmp_path, ON_TRACK, **arrays, delays_s=[0, 2e-7, 6e-7])
        trials = np.flatnonzero(places[met(setup.source, range(len(places)))[0]] >= 38).tolist()
        return simulate_batch(setup, trials, ["lmmse"])["lmmse"]["bler"].values.sum()

    whole = generator().permutation(60) if shuffled else np.arange(60)
    assert errors(whole) == pytest.approx(errors(np.arange(38, 60)), abs=5)  # of 22


def test_the_level_of_a_route_is_told_without_its_fading(tmp_path):
    levels_db, fading = np.linspace(0, -40, 500), gaussian(500, 1, 1, 1)
    gains = fading * 10 ** (levels_db[:, None, None, None] / 20)
    setup = link(tmp_path, {"channel.normalise": "none"}, gains=gains, delays_s=[0])
    places = met(setup.source, range(500))[0]
    errors_db = told_db(setup, 500) - levels_db[places]
    assert np.sqrt(np.mean(errors_db**2)) < 2  # the fading has 5.6 dB
    assert np.corrcoef(errors_db, np.log(abs(fading.ravel()[places])))[0, 1] < 0.15


def test_the_level_of_one_long_record_is_told_without_its_fading(tmp_path):
    levels_db = np.linspace(0, -30, 12_000)
    tones = Tones((1, 2, 1, 1), 0.05, 32)
    gains = tones(SYMBOL_S * np.arange(12_000)) * 10 ** (levels_db / 20)
    gains /= np.linalg.norm(tones.amplitudes, axis=-1, keepdims=True)
    file = save(tmp_path, gains=gains, delays_s=[0], rate_hz=1 / SYMBOL_S)
    setup = point(LINK, {"channel": {"file": file, "normalise": "none"}})
    errors_db = told_db(setup, 200) - levels_db[6 * met(setup.source, range(200))[1]]
    assert np.sqrt(np.mean(errors_db**2)) < 1.5


@pytest.mark.parametrize("powers", [[1], [0.8, 0.2], [0.1] * 10])
@pytest.mark.parametrize("rx", [1, 4])
def test_fading_alone_is_not_told(tmp_path, rx, powers):
    gains = gaussian(3, 200, rx, 1, len(powers)) * np.sqrt(powers)
    delays = 2e-7 * np.arange(len(powers))
    scenes = (link(tmp_path, {"antennas.rx": rx}, gains=g, delays_s=delays).scene for g in gains)
    assert sum(map(levels_vary, scenes)) <= 1  # about one file in 200 shows a trend by chance


def test_distortion_follows_the_level(tmp_path):
    changes = ON_TRACK | {"radio": {"rx": {"iq": {"gain_db": 1}}, "tx": {"iq": {"gain_db": 1}}}}
    setup = link(tmp_path, changes, gains=TRACK, delays_s=[0, 2e-7, 6e-7])
    thermal, mean = setup.source.noise_variance, setup.model
    for trial in range(5):
        (told,) = at_levels(setup.scene, trial, setup.models)
        level = told.tx_powers[0] / mean.tx_powers[0]
        wanted = level * (mean.noise_variance - thermal)
        assert told.noise_variance - thermal == pytest.approx(wanted, rel=0.01, abs=0.01 * thermal)


def test_the_statistics_are_not_those_of_the_strongest_places_alone(tmp_path):
    gains = np.where(LEVELS > 0.1, [1, 0.01], [0.01, 1]) * LEVELS * turns(60, 1, 1, 2)
    profile = link(tmp_path, gains=gains, delays_s=[0, 4 * SAMPLE_S]).model.profile
    assert profile.powers[1] > 0.5  # in the 54 far places, which have 1% of the power


def test_a_bound_for_one_mean_level_is_refused(tmp_path):
    with pytest.raises(InputError, match="not defined with a channel file's varying level"):
        link(tmp_path, {"bounds": ["hcrb"]}, gains=TRACK[:, :1], delays_s=[0, 2e-7, 6e-7])
