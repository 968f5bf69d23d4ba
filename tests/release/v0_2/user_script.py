"""A program written against release 0.2: the whole public API, and plug-ins on a coded link.

It is edited only by the changelog's upgrade steps. It runs in a folder of its own, beside the
tutorial's plug-in and the recording packets.sigmf-meta. What release 0.1 had already is in that
release's program too.
"""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydantic import Field

import ofdmsim
from ofdmsim import (
    Channel,
    Decisions,
    DecodedFrame,
    Detector,
    Estimate,
    Estimator,
    InputError,
    InputWarning,
    Model,
    Observation,
    ReceiverError,
    Results,
    Scenario,
    SettingError,
    Snapshot,
    decode,
    load_results,
    load_scenario,
    run,
)

SLOT = {
    "trials": 2,
    "nr": {"prbs": 3, "mcs": 4, "transmissions": 2},
    "antennas": {"rx": 2},
    "channel": {"profile": {"delays_samples": [0, 1.3], "powers_db": [0, -3]}, "fdT": 0.01},
    "receivers": {
        "mine": {"estimator": "straight:Straight", "width": 12, "decoder_rounds": 2},
        "whole": {"estimator": "__main__:SelfDecoding", "decoder_rounds": 1},
        "soft": {"estimator": "turbo", "detector": "__main__:Posterior", "caution": 1.5},
        "hard": {"estimator": "lmmse", "detector": "__main__:Slicer"},
    },
    "sweep": {"snr_db": [-20, 20]},
}
USERS = {
    "trials": 2,
    "snr_db": 20,
    "ofdm": {"subcarriers": 32, "cyclic_prefix": 4, "modulation": "16qam"},
    "users": {"count": 2},
    "frame": {"symbols": 4, "training_symbols": 1},
    "channel": SLOT["channel"] | {"correlation": "medium"},
    "antennas": {"rx": 2},
    "cfo": {"max": 0.1},
    "receivers": {"probe": {"estimator": "__main__:Probe"}},
}


def combine(snapshot):
    """Maximum-ratio combining: the symbols' estimates, and their channels' energy."""
    response = snapshot.response
    matched = response.match(snapshot.received - response.apply(snapshot.symbols))
    energy = abs(response.match(response.apply(np.ones(snapshot.symbols.shape)))) + 1e-9
    return matched / energy, energy


class Slicer(Detector):
    def detect(self, snapshot):
        return Decisions(snapshot.waveform.constellation.nearest(combine(snapshot)[0]))


class Posterior(Detector):
    """For one QPSK stream. It gives every part of its decisions."""

    revision = 3
    caution: float = Field(1.0, gt=0)

    def check(self, model):
        if model.waveform.tx > 1:
            raise SettingError("Posterior handles one stream")

    def detect(self, snapshot):
        assert isinstance(snapshot, Snapshot) and snapshot.data.shape == snapshot.symbols.shape
        points = snapshot.waveform.constellation.points
        estimates, energy = combine(snapshot)
        precision = energy / (self.caution * snapshot.noise_variance[:, None, None])
        metrics = -precision[..., None] * abs(estimates[..., None] - points) ** 2
        weights = np.exp(metrics - metrics.max(axis=-1, keepdims=True))
        mean = weights @ points / weights.sum(axis=-1)
        variance, ratios = np.maximum(1 - abs(mean) ** 2, 0), None
        if snapshot.priors is not None:
            assert snapshot.priors.shape == (*snapshot.symbols.shape, 2)
            ones = [np.arange(4) & weight > 0 for weight in (2, 1)]  # bit 0 is the highest
            ratios = np.stack(
                [metrics[..., ~b].max(-1) - metrics[..., b].max(-1) for b in ones], -1
            )
        covariance = variance[:, None].astype(complex)
        return Decisions(points[metrics.argmax(axis=-1)], mean, variance, ratios, covariance)


class SelfDecoding(Estimator):
    """Detects and decodes for itself, on the tutorial's channel estimate."""

    default_detector = "soft_ic"

    def estimate(self, observation, detector):
        from straight import Straight

        channel, model = Straight().estimate(observation, None).channel, observation.model
        trials, symbols = observation.received.shape[:2]
        assert observation.decoder_rounds == 1 and len(observation.fresh_decoders()) == trials
        found = []
        for k in range(symbols):
            snapshot = Snapshot.of(observation, k, channel[:, k].response(), model.noise_variance)
            priors = np.zeros((*snapshot.symbols.shape, 2))
            found.append(detector.detect(replace(snapshot, priors=priors)))
        ratios = np.stack([decisions.ratios for decisions in found], axis=1)
        blocks = [
            decoder.decode(ratios[trial][observation.data[trial]].ravel())
            for trial, (decoder,) in enumerate(observation.decoders)
        ]
        assert blocks[0].payload.shape == (model.chain.payload_bits,)
        return Estimate(
            channel,
            symbols=np.stack([decisions.symbols for decisions in found], axis=1),
            payload=np.array([[block.payload] for block in blocks]),
            crc_ok=np.array([[block.crc_ok] for block in blocks]),
        )


class Probe(Estimator):
    """Reads all that the manual offers, and builds records of its own."""

    revision = 2
    default_detector = "lmmse"
    ignores_cfo = False

    def check(self, model):
        assert isinstance(model, Model)

    def estimate(self, observation, detector):
        assert isinstance(observation, Observation)
        model, waveform = observation.model, observation.model.waveform
        assert observation.received.shape == observation.symbols.shape == (2, 4, 2, 32)
        assert observation.known[:, 0].any() and not (observation.known & observation.data).any()
        assert not observation.symbols[observation.data].any()
        assert observation.owner.shape == (2, 32) and set(observation.owner.flat) == {0, 1}
        assert len({random.normal() for random in observation.random}) == 2
        assert (waveform.subcarriers, waveform.cyclic_prefix, waveform.symbols) == (32, 4, 4)
        assert (waveform.training_symbols, waveform.tx, waveform.users, model.rx) == (1, 2, 2, 2)
        points = waveform.constellation.points
        assert len(points) == 16 and (waveform.constellation.nearest(1.01 * points) == points).all()
        assert np.isclose(model.noise_variance, 0.01) and np.isclose(model.fading.doppler, 0.01)
        assert model.profile.delays.tolist() == [0, 1.3] and np.isclose(
            sum(model.profile.powers), 1
        )
        assert (model.oscillator.phase, model.oscillator.max) == ("continuous", 0.1)
        assert model.oscillator.sharing != "none" and model.signatures.shape == (2, 32)
        assert (model.correlation.rx, model.correlation.tx) == (0.9, 0.3)

        gains, cfo = np.ones((2, 4, 2, 2, 2, 2), complex), np.zeros((2, 4, 2, 2))
        basis = np.stack([np.ones(32), np.linspace(-1, 1, 32)])
        channel = Channel(coefficients=gains, basis=basis, cfo=cfo, signatures=model.signatures)
        noisier = replace(observation, model=replace(model, noise_variance=1.0))
        snapshot = Snapshot.of(noisier, 1, channel[:, 1].response(), noisier.model.noise_variance)
        assert snapshot.priors is None and snapshot.noise_variance.tolist() == [1, 1]
        assert snapshot.response.apply(snapshot.symbols).shape == snapshot.received.shape
        decisions = detector.detect(replace(snapshot, noise_variance=np.array([0.5, 2.0])))
        assert isinstance(decisions, Decisions) and decisions.symbols.shape == (2, 2, 32)
        variance = np.full((2, 4), 0.1)
        return Estimate(
            channel=channel, gains=gains, predicted_gains=gains, cfo=cfo, error_variance=variance
        )


class Broken(Estimator):
    def estimate(self, observation, detector):
        raise ZeroDivisionError("on purpose")


def raised(kind, function, *arguments, **options):
    try:
        function(*arguments, **options)
    except kind as error:
        return error
    raise AssertionError(f"no {kind.__name__}")


# A coded link with HARQ, on which every plug-in loses all blocks at one SNR and none at the other.
scenario = load_scenario(source=SLOT, overrides={"seed": 4})
assert isinstance(scenario, Scenario) and isinstance(ofdmsim.__version__, str)
options = {"jobs": 1, "force": True, "shard": (0, 1), "scheduler": None, "progress": False}
results = run(scenario, output=Path("a.h5"), **options)
stored = load_results(path="a.h5")
assert isinstance(stored, Results) and list(stored) == list(results)
assert (stored.name, stored.receivers) == ("scenario", ("mine", "whole", "soft", "hard"))
assert stored.sweep["snr_db"].tolist() == stored.axes["snr_db"].tolist() == [-20, 20]
assert {"ber", "bler", "residual_bler", "throughput", "mse_channel"} <= set(stored.metrics)
assert stored.dims("bler_low") == ("snr_db", "receiver") and "Straight" in stored.scenario
for name, lost, delivered in [
    ("bler", 1, 0),
    ("residual_bler", 1, 0),
    ("throughput", 0, 1),
    ("block_errors", 2, 0),
    ("blocks", 2, 2),
    ("transmissions", 4, 2),
]:
    assert stored[name].tolist() == [[lost] * 4, [delivered] * 4], name
assert (stored["bler_low"] <= stored["bler"]).all() and (stored["bler_high"] > 0).all()
assert stored.trial("bler", 1).tolist() == stored["bler"].tolist()
last = stored.rows()[-1]
assert (last["snr_db"], last["receiver"], last["stop_reason"]) == (20, "hard", "trials")

# An uncoded one, from a file.
Path("users.yaml").write_text(json.dumps(USERS))
probed = run("users.yaml", jobs=1)
assert {"ber", "mse_gain", "mse_gain_predicted", "mse_cfo", "mae_cfo"} <= set(probed.metrics)
assert probed.name == "users" and probed.dims("ber_by_user") == ("receiver", "user")

# Refusals, warnings and failures.
assert issubclass(SettingError, InputError) and issubclass(ReceiverError, InputError)
assert "handles one stream" in str(raised(InputError, load_scenario, SLOT, {"nr.layers": 2}))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    load_scenario(USERS, {"receivers": {"ls": {}}})
assert InputWarning in [warning.category for warning in caught]
both = {"receivers": {"bad": {"estimator": "__main__:Broken"}, "perfect": {}}}
failure = raised(ReceiverError, run, load_scenario(USERS, both), jobs=1)
assert "on purpose" in str(failure) and failure.results["trials"].tolist() == [0, 2]

# A recording: as SigMF, as raw samples and as an array.
notes = json.loads(Path("packets.sigmf-meta").read_text())["annotations"]
wifi, quick = {"wifi": {"bandwidth_mhz": 10}}, {"receiver": "preamble"}
frames = decode(wifi, "packets.sigmf-meta", ["a.csv", "a.pcap"], plot=None, progress=False)
assert [frame.payload.hex() for frame in frames] == [note["ofdmsim:payload"] for note in notes]
for frame, note in zip(frames, notes, strict=True):
    assert isinstance(frame, DecodedFrame) and frame.crc_ok and (frame.mcs, frame.slot) == (4, None)
    assert abs(frame.start_sample - note["core:sample_start"]) < 4
    assert abs(frame.sample_count - note["core:sample_count"]) < 4
    assert frame.snr_db > 10 and 0 < frame.cfo_hz < 2e4
    assert not frame.doppler_hz < 0 and not abs(frame.clock_ppm) >= 200
built = DecodedFrame(0, 20.0, 0.0, 0.0, True, b"", 400, 0.0, mcs=None, slot=3)
assert replace(built, slot=4).slot == 4
samples = np.fromfile("packets.sigmf-data", "<c8")
samples.tofile("raw.bin")
raw = {"datatype": "cf32_le", "sample_rate_hz": 10e6, "channels": 1, "force": True}
for again in (
    decode({"wifi": {}}, "raw.bin", "a.csv", overrides={"wifi.bandwidth_mhz": 10}, **raw, **quick),
    decode(scenario=wifi, recording=samples[None], output=(), sample_rate_hz=10e6, **quick),
):
    assert [frame.payload for frame in again] == [frame.payload for frame in frames]
print("done")
