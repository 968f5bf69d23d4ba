"""The stages as a library: `generate`, callable receivers, `blocks`, and own figures."""

import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy

import ofdmsim
from ofdmsim import blocks
from tests.setups import SMALL, run, scenario

SLOT = {
    "trials": 6,
    "snr_db": 9,
    "nr": {"prbs": 4, "mcs": 12, "layers": 2, "dmrs": {"additional_position": 2}},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdlc300", "fdT": 0.03},
    "cfo": {"value": 0.1},
    "receivers": {"lmmse": {}},
}


class Wrapped(ofdmsim.Estimator):
    inner: str = "lmmse"

    def estimate(self, observation, detector):
        return ofdmsim.estimator(self.inner).estimate(observation, detector)


class WrappedDetector(ofdmsim.Detector):
    def detect(self, snapshot):
        return ofdmsim.detector("soft_ic").detect(snapshot)


class Reporting(ofdmsim.Estimator):
    name: str = "index"
    jammed: float = 0.0

    def estimate(self, observation, detector):
        found = ofdmsim.estimator("lmmse").estimate(observation, detector)
        trials, symbols, _, size = observation.received.shape
        response, errors = found.channel.mean_response(), np.zeros((trials, symbols, size))
        response[..., 50:56] *= -1  # a few subcarriers are estimated wrongly
        errors[..., 50:56] = self.jammed
        return ofdmsim.Estimate(
            ofdmsim.Channel.from_frequency_response(response),
            error_variance=errors + found.error_variance[..., None],
            metrics={self.name: np.full(trials, -2.5)},
            traces={"ramp": np.tile(np.arange(3), (trials, 1))},
        )


def plug_in(name, /, **options):
    return {"estimator": f"{__name__}:{name}"} | options


@pytest.mark.parametrize("base", [SLOT, SMALL | {"receivers": {"lmmse": {}}}])
@pytest.mark.parametrize("name", ["lmmse", "turbo", "perfect"])
def test_generate_and_a_called_estimator_give_what_run_gives(base, name):
    loaded = scenario(base, {"receivers": {name: {}}})
    (batch,) = ofdmsim.generate(loaded)
    estimate = ofdmsim.estimator(name)(batch.observation, batch.truth)
    labels = batch.observation.model.waveform.constellation.labels(estimate.symbols)
    errors = np.bitwise_count(labels ^ batch.truth.labels)[batch.observation.data].sum()
    assert errors == ofdmsim.run(loaded, jobs=1)["bit_errors"].item()


def test_generate_goes_through_the_sweep_with_the_trials_that_are_asked_for():
    loaded = scenario(SLOT, {"snr_db": [0, 20]})
    batches = list(ofdmsim.generate(loaded, range(3, 73)))
    assert [(b.settings["snr_db"], b.trials[0]) for b in batches] == [
        (0, 3),
        (0, 67),
        (20, 3),
        (20, 67),
    ]
    first = next(ofdmsim.generate(loaded)).observation.received
    np.testing.assert_array_equal(batches[0].observation.received[:3], first[3:])
    for wrong in (0, -1, 2.5, range(-2, 2)):
        with pytest.raises(ofdmsim.InputError, match="trials"):
            ofdmsim.generate(loaded, wrong)


def test_the_memory_of_generate_does_not_grow_with_the_trials():
    def peak(trials):
        tracemalloc.start()
        assert sum(len(b.truth.response) for b in ofdmsim.generate(SLOT, trials)) == trials
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(1)
    assert peak(640) < 1.1 * peak(192)


def test_the_true_response_leaves_only_the_ici():
    (batch,) = ofdmsim.generate(scenario(SLOT, {"snr_db": 60, "channel.fdT": 0}))
    sent = batch.observation.with_data(batch.truth.labels)
    signal = (batch.truth.response * sent[:, :, None]).sum(axis=3)
    share = np.sum(abs(batch.observation.spectrum - signal) ** 2) / np.sum(abs(signal) ** 2)
    assert share == pytest.approx(1 / np.sinc(0.1) ** 2 - 1, rel=0.1)


@pytest.mark.parametrize("name", ["lmmse", "turbo"])
@pytest.mark.parametrize("changes", [{}, {"channel.timing_offset_samples": 2}])
def test_a_plug_in_that_only_calls_a_built_in_one_has_its_counts(name, changes):
    receivers = {name: {}, "wrapped": plug_in("Wrapped", inner=name)}
    results = run(SLOT, changes | {"receivers": receivers})
    for count in ("bit_errors", "block_errors"):
        assert results[count][0] == results[count][1]


def test_a_detector_can_be_called_or_wrapped():
    wrapped = {"estimator": "lmmse", "detector": f"{__name__}:WrappedDetector"}
    results = run(SLOT, {"receivers.wrapped": wrapped})
    (batch,) = ofdmsim.generate(scenario(SLOT))
    channel = ofdmsim.estimator("lmmse", detector="none")(batch.observation)
    decoded = ofdmsim.detector("soft_ic")(batch.observation, channel)
    assert channel.payload is None
    assert results["block_errors"].tolist() == [(~decoded.crc_ok).sum()] * 2


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda _: ofdmsim.estimator("lmse"), "did you mean 'lmmse'"),
        (lambda _: ofdmsim.detector("qrd_m", survivor=2), "survivors"),
        (lambda seen: ofdmsim.estimator("lmmse", windw=3)(seen), "did you mean 'window'"),
        (lambda seen: ofdmsim.estimator("perfect")(seen), "pass the truth"),
    ],
)
def test_a_wrong_call_is_named(call, said):
    with pytest.raises(ofdmsim.InputError, match=said):
        call(next(ofdmsim.generate(SLOT, 1)).observation)


def test_a_plug_ins_own_figures_are_stored_and_shown(tmp_path, cli):
    ofdmsim.run(scenario(SLOT, {"receivers.own": plug_in("Reporting")}), "own.h5", jobs=1)
    results = ofdmsim.load_results("own.h5")
    assert results["index"][1] == -2.5 and np.isnan(results["index"][0])
    assert results["ramp"][1].tolist() == [0, 1, 2] and "index" in results.metrics
    assert "-2.5" in cli("show", "own.h5").out
    assert results.plot("ramp").axes[0].lines


@pytest.mark.parametrize("name", ["ber", "a b", "x_low", "trials"])
def test_a_figure_cannot_take_a_name_that_results_use(name):
    with pytest.raises(ofdmsim.ReceiverError, match="named a figure"):
        run(SLOT, {"receivers.own": plug_in("Reporting", name=name), "trials": 1})


def test_an_error_variance_on_some_elements_spares_the_others():
    each = {str(level): plug_in("Reporting", jammed=level) for level in (0, 100)}
    unwarned, warned = run(SLOT, {"receivers": each, "snr_db": 25, "nr.mcs": 7})["bler"]
    assert warned == 0 and unwarned > 0.5


def test_the_metrics_on_request():
    metrics = ["nmse_db", "mse_channel", "payload_ber", "bler", "receiver_ms"]
    changes = {"metrics": metrics, "radio.rx.gains_db": [10, 10], "snr_db": [0, 30]}
    results, loaded = run(SLOT, changes), scenario(SLOT, changes)
    batch = next(ofdmsim.generate(loaded))
    power = np.mean(abs(batch.truth.response[..., 40:88]) ** 2) / np.sinc(0.1) ** 2
    expected = 10 * np.log10(results["mse_channel"] / power)
    np.testing.assert_allclose(results["nmse_db"], expected, atol=0.05)
    assert (results["nmse_db_low"] < results["nmse_db"]).all()
    assert 0.05 < results["payload_ber"][0, 0] < 0.5 and results["payload_ber"][1, 0] == 0
    assert (results["receiver_ms"] > 0).all() and "nmse_db" not in run(SLOT)


def test_receive_and_merge_are_the_commands(cli):
    loaded = scenario(SLOT)
    whole = ofdmsim.run(loaded, jobs=1)
    for index, path in enumerate(shards := ["0.h5", "1.h5"]):
        ofdmsim.run(loaded, path, jobs=1, shard=(index, 2))
    assert ofdmsim.merge(shards)["bit_errors"] == whole["bit_errors"]
    with pytest.warns(ofdmsim.InputWarning, match="1/2"):
        ofdmsim.merge(shards[:1], "half.h5")
    Path("link.yaml").write_text(loaded.to_yaml(), encoding="utf-8")
    for flags in ([], ["--sampled-gains"]):
        assert cli("generate", "link.yaml", "-o", f"f{len(flags)}.h5", *flags).status == 0
        received = ofdmsim.receive("link.yaml", f"f{len(flags)}.h5", "out.h5", jobs=1)
        assert received["mse_channel"] == pytest.approx(whole["mse_channel"], rel=1e-3)
    with h5py.File("f0.h5") as compact, h5py.File("f1.h5") as sampled:
        gains = compact["gain_terms"][:] @ compact["gain_basis"][:]
        np.testing.assert_allclose(gains, sampled["gains"], atol=1e-5)
        assert compact["gain_terms"].nbytes < sampled["gains"].nbytes / 30


def test_the_blocks_make_a_link():
    qam, random = blocks.Constellation(4), np.random.default_rng(0)
    chain = blocks.ldpc_chain(0.5, 300, qam.bits)
    payload = random.integers(2, size=chain.payload_bits, dtype=np.uint8)
    sent = qam.points[qam.pack(chain.encode(payload).reshape(-1, qam.bits))]
    gains = blocks.jakes_gains(0.1, 300)[:, 0]
    received = gains * sent + np.sqrt(0.02) * (random.normal(size=(300, 2)) @ [1, 1j])
    llrs = blocks.demap(received, gains, 0.04, qam)
    logs = -(abs(received[:, None] - gains[:, None] * qam.points) ** 2) / 0.04
    ones = qam.unpack(np.arange(16)).T.astype(bool)
    exact = [np.subtract(*(scipy.special.logsumexp(logs[:, m], 1) for m in (~b, b))) for b in ones]
    np.testing.assert_allclose(llrs.clip(-8, 8), np.clip(exact, -8, 8).T, atol=0.05)
    decoded = chain.decoder().decode(llrs.ravel())
    assert decoded.crc_ok and (decoded.payload == payload).all()


def test_the_fading_block_has_jakess_correlation():
    gains = blocks.jakes_gains(0.05, 12, paths=4000)
    expected = scipy.special.j0(2 * np.pi * 0.05 * np.arange(12))
    np.testing.assert_allclose(gains @ gains[0].conj() / 4000, expected, atol=5 / np.sqrt(4000))


def test_an_estimator_that_learns_from_past_slots_is_not_told_the_statistics_in_silence():
    batch = next(iter(ofdmsim.generate(scenario(SLOT), 1)))
    with pytest.raises(ofdmsim.InputError, match="past slots"):
        ofdmsim.estimator("lmmse", statistics="learnt").estimate(batch.observation, None)
