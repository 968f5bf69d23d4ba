"""Channel files that hold a frequency response."""

import numpy as np
import pytest

from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.channel.files.replay import Dealing
from ofdmsim.errors import InputError
from ofdmsim.results.intervals import interval_of
from tests.channel.saving import error_db, met, save
from tests.setups import frames, generator, point

pytestmark = pytest.mark.filterwarnings("ignore:.*they are reused")
ONE_PASS = {"detector": "lmmse", "decoder_rounds": 1}
NR = {
    "snr_db": 10,
    "trials": 1,
    "nr": {"prbs": 6, "mcs": 10},
    "antennas": {"rx": 2},
    "receivers": {"lmmse": ONE_PASS},
}
TDL_C = {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.05}
HERTZ = 15e3 * np.arange(-36, 36)


def seen(setup, trials):
    """The true response at each symbol's middle: (trial, symbol, rx, tx, subcarrier)."""
    response, waveform = frames(setup, trials)[1].gains.response(), setup.model.waveform
    return (response.basis[:, waveform.subcarriers // 2] @ response.spectra)[..., waveform.band]


def rays(hertz, count=4, late_s=0.0):
    """A response (realisation, time, rx, tx, subcarrier) of five rays, known at any frequency."""
    random = generator(count)
    gains, turns = (
        random.normal(size=(count, 1, 2, 1, 5, 2)) @ [1, 1j],
        random.uniform(-0.3, 0.3, 5),
    )
    gains = gains * np.exp(1j * turns * np.arange(14)[:, None, None, None])
    delays = np.array([0, 1.3e-7, 4.1e-7, 9e-7, 1.7e-6]) + np.reshape(late_s, (-1, 1, 1, 1, 1))
    return (gains[..., None] * np.exp(-2j * np.pi * delays[..., None] * hertz)).sum(axis=-2)


def replaying(file, changes=None, **keys):
    return point(NR | {"channel": {"file": file, "normalise": "none"} | keys}, changes)


def misfit_db(setup, wanted):
    """At the best delay for each trial, as the timing is the receiver's to choose."""
    wanted = wanted[met(setup.source, range(len(wanted)))[0]]
    ours, waveform = seen(setup, len(wanted)), setup.model.waveform
    products = np.zeros((len(ours), 2**18), complex)
    products[:, waveform.band] = (wanted * ours.conj()).sum(axis=(1, 2, 3))
    cycles = abs(np.fft.fft(products)).argmax(axis=1) / 2**18
    ramps = np.exp(2j * np.pi * np.outer(cycles, waveform.band - waveform.subcarriers // 2))
    return error_db(ours * ramps[:, None, None, None], wanted)


LAYOUTS = {
    "ours": ("plain.h5", "response", lambda h: h),
    "MATLAB": ("v7.mat", "H", lambda h: h[0].transpose(3, 0, 1, 2)),
    "QuaDRiGa": ("v73.mat", "h", lambda h: h[0].transpose(1, 2, 3, 0)),
    "Sionna": ("plain.npz", "h_freq", lambda h: np.moveaxis(h, 1, 3)[:, None, :, None]),
    "Sionna's ray tracer": ("packed.npz", "cfr", lambda h: np.moveaxis(h, 1, 3)[:, :, None]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_response_comes_back(tmp_path, layout):
    container, name, laid_out = LAYOUTS[layout]
    wanted = rays(HERTZ, 1 if container.endswith(".mat") else 4)
    setup = replaying(save(tmp_path, container, **{name: laid_out(wanted).astype("c8")}))
    assert misfit_db(setup, wanted) < -50
    assert not setup.source.interference and not setup.model.true_paths


@pytest.mark.parametrize(
    ("count", "spacing_hz"), [(3276, None), (129, None), (19, 60e3), (400, 5e3)]
)
def test_a_response_may_have_other_subcarriers(tmp_path, count, spacing_hz):
    file = save(tmp_path, response=rays((np.arange(count) - count // 2) * (spacing_hz or 15e3)))
    assert misfit_db(replaying(file, file_spacing_hz=spacing_hz), rays(HERTZ)) < -50


@pytest.mark.parametrize("saved", ["the used subcarriers", "the whole DFT, with zeros"])
def test_a_response_may_lack_the_dc_and_the_guard_bands(tmp_path, saved):
    used = np.r_[-26:0, 1:27]
    wanted, whole = rays(used * 31_250), np.zeros((4, 14, 2, 1, 64), complex)
    whole[..., used + 32] = wanted
    grid = {"subcarriers": 64, "cyclic_prefix": 8, "guard_subcarriers": [6, 5], "null_dc": True}
    link = {"nr": None, "ofdm": grid, "frame.symbols": 14, "receivers.lmmse.decoder_rounds": None}
    file = save(tmp_path, response=whole if "zeros" in saved else wanted)
    assert misfit_db(replaying(file, link), wanted) < -50


@pytest.mark.parametrize("late_s", [1e-5, -8e-7, np.linspace(0, 3e-5, 12)])
def test_timing_follows_the_first_path_of_a_response(tmp_path, late_s):
    setup = replaying(save(tmp_path, response=rays(HERTZ, 12, late_s)))
    assert misfit_db(setup, rays(HERTZ, 12)) < -45  # ISI would take a part of it
    assert setup.source.interference < 1e-4 * setup.model.signal_power


def test_noise_in_a_measured_response_is_mostly_left_out(tmp_path):
    wanted = rays(HERTZ, 12)
    noise = generator().normal(size=(*wanted.shape, 2)) @ [1, 1j] * np.sqrt(5e-2)  # at -20 dB
    assert misfit_db(replaying(save(tmp_path, response=wanted + noise)), wanted) < -28


def test_a_response_may_be_static_or_have_a_rate(tmp_path):
    wanted = rays(HERTZ)
    static = replaying(save(tmp_path, response=wanted[:, :1]))
    assert misfit_db(static, wanted[:, :1].repeat(14, axis=1)) < -50
    file = save(tmp_path, response=wanted)
    slow, plain = replaying(file, file_rate_hz=3500).model, replaying(file).model
    assert slow.fading.doppler == pytest.approx(plain.fading.doppler / 4, rel=0.02)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"H": rays(HERTZ[:48])}, "too few subcarriers for the link's 1.08 MHz"),
        ({"H": np.pad(rays(HERTZ[:48]), [(0, 0)] * 4 + [(12, 12)])}, "is 0 outside -0.36 to 0.345"),
        ({"H": generator().normal(size=(4, 14, 2, 1, 72))}, "so it is no frequency response"),
        ({"H": 0 * rays(HERTZ)}, "every value of 'H' is 0"),
        ({"H": np.nan * rays(HERTZ)}, "'H' holds NaN"),
        ({"H": rays(HERTZ), "scs": 30e3}, "'scs' would go unused.* file_spacing_hz"),
        ({"H": rays(HERTZ)[0, :, :, 0]}, r"\[time, rx, subcarrier\]"),
        ({"H": rays(HERTZ, 40)[:, 0].transpose(3, 0, 1, 2)}, "call their axis 'realisation'"),
    ],
)
def test_a_faulty_response_gets_one_line(tmp_path, arrays, message):
    with pytest.raises(InputError, match=message):
        replaying(save(tmp_path, **arrays))


@pytest.mark.verify
def test_a_response_sampled_from_tdl_c_gives_its_bler(tmp_path):
    trials, changes = 150, {"snr_db": 3, "metrics": ["bler"]}
    direct = point(NR | {"channel": TDL_C}, changes)
    # Each trial meets the response of its own channel, so chance plays almost no part.
    places = [Dealing.of(trials, 1, 0, 1).place(trial, 0)[0] for trial in range(trials)]
    file = save(tmp_path, response=seen(direct, trials)[np.argsort(places)])
    theirs, ours = (
        interval_of("bler", simulate_batch(setup, range(trials), ["lmmse"])["lmmse"])
        for setup in (direct, replaying(file, changes))
    )
    assert 0.1 < theirs.mean < 0.7  # where a decibel shows
    assert theirs.low < ours.mean < theirs.high
