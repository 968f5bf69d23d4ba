"""Small cases whose figures are stored beside the revisions of the code that made them.

After raising a revision, or adding a case:

    python -m tests.revisions.record

It refuses to store changed figures under unchanged revisions.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import ofdmsim
from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.campaign.workers import one_thread
from ofdmsim.link.spreading import SPREADINGS
from ofdmsim.methods.registry import BOUNDS, DETECTORS, ESTIMATORS
from ofdmsim.results.provenance import FILES, REVISIONS, maker_of
from tests.release.record import fingerprint

STORED = Path(__file__).with_name("figures.json")
TRIALS = 2
_TIES = 1.5  # bits of a trial
RAYS = Path(__file__).parents[2] / "configs/cutting.npz"
STEPS = Path(__file__).with_name("steps.npz")  # two paths, each a sum of two tones

PLAIN = {
    "snr_db": 12,
    "ofdm": {"subcarriers": 32, "cyclic_prefix": 4, "modulation": "16qam"},
    "frame": {"symbols": 6, "training_symbols": 2},
    "channel": {"profile": {"delays_samples": [0, 1.3], "powers_db": [0, -3]}, "fdT": 0.1},
    "cfo": {"value": 0.1},
}
MIMO = PLAIN | {"antennas": {"tx": 2, "rx": 2}}
CROWDED = PLAIN | {  # at an SNR so low that every term of a likelihood matters
    "snr_db": -2,
    "antennas": {"rx": 2},
    "users": {"count": 2, "assignment": "interleaved"},
    "frame": {"symbols": 8, "training_symbols": 1},
    "cfo": {"max": 0.3},
}
BIRTHS = PLAIN | {
    "channel": {"profile": PLAIN["channel"]["profile"], "fading": "birth_death", "birth": 0.3},
    "cfo": None,
}
ON_SAMPLES = BIRTHS | {
    "channel": BIRTHS["channel"] | {"profile": {"delays_samples": [0, 1], "powers_db": [0, -3]}}
}
SPREAD = {name: MIMO | {"ofdm": PLAIN["ofdm"] | {"spreading": name}} for name in SPREADINGS}
EMBEDDED = SPREAD["otfs"] | {"frame": {"symbols": 6, "embedded_pilot": {}}, "cfo": None}
_OWN_LINKS = {"rbpf": BIRTHS, "genie_kalman": BIRTHS, "pcrlb": BIRTHS, "per_tap": ON_SAMPLES}
_OWN_LINKS["threshold"] = EMBEDDED
NR = {
    "snr_db": 9,
    "nr": {"prbs": 3, "layers": 2, "mcs": 14, "transmissions": 2},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.12},
    "cfo": {"value": 0.1},
}
WIFI = {"snr_db": 3, "wifi": {"bytes": 30}, "channel": {"profile": "epa", "fdT": 0.01}}
TRAIN = {"fading": "train", "track": "sfn", "speed_kmh": 500, "doppler_hz": 1500}

DISTURBED = NR | {
    "interferers": {
        "cell": {"kind": "ofdm", "inr_db": 5, "prbs": [1, 2], "channel": NR["channel"]},
        "tone": {"kind": "tone", "sir_db": 15, "frequency_hz": 1e5},
        "sparks": {"kind": "impulses", "sir_db": -10, "share": 0.01},
    },
    "radio": {
        "tx": {"amplifier": {"backoff_db": 6}, "iq": {"gain_db": 0.5}},
        "rx": {"gains_db": [3, 0], "dc_db": -20, "iq": {"phase_deg": 3}, "adc": {"bits": 6}},
        "clock_ppm": 100,
    },
}
CELL = NR | {
    "nr": NR["nr"] | {"layers": 1},
    "users": {"each": {"a": {}, "b": {"nr": {"mcs": 7, "dmrs": {"ports": [2]}}, "power_db": -3}}},
}
BESIDE = NR | {"users": {"each": {"a": {}, "b": {"nr": {"first_prb": 3}, "power_db": 10}}}}

ONE_PASS = {"decoder_rounds": 1}
LINEAR = {"estimator": "lmmse", "detector": "lmmse"} | ONE_PASS

SIGNALS = {
    "users": CROWDED,
    **SPREAD,
    "embedded pilot": EMBEDDED,
    "amplified dft": SPREAD["dft"] | {"radio": {"tx": {"amplifier": {"aclr_db": 25}}}},
    "births": BIRTHS | {"channel": BIRTHS["channel"] | {"delay_drift": 0.1}},
    "block fading": MIMO | {"channel": {"fading": "gauss_markov", "memory": 0.9}},
    "correlation": NR | {"channel": NR["channel"] | {"correlation": "medium"}},
    "direct ray": NR | {"channel": NR["channel"] | {"profile": "tdl_d"}},
    "train": NR | {"channel": TRAIN},
    "timing": MIMO | {"channel": PLAIN["channel"] | {"timing_offset_samples": 2}},
    "oscillator": MIMO | {"cfo": {"max": 0.1, "linewidth_hz": 100, "ramp_hz_per_s": 1e6}},
    "wifi": WIFI,
    "phase mask": NR | {"ofdm": {"carrier_hz": 1e10}, "cfo": {"phase_noise": "tr38803"}},
    "disturbed": DISTURBED,
    "cell": CELL,
    "downlink": NR | {"nr": NR["nr"] | {"link": "down", "mapping": "b", "symbols": 10}},
    "codebook": NR | {"nr": NR["nr"] | {"antenna_ports": 4, "tpmi": 17}},
    "pi/2-BPSK": NR | {"nr": {"prbs": 6, "mcs": 1, "transform_precoding": True, "pi2_bpsk": True}},
    "clusters": NR
    | {
        "antennas": {"rx_array": {"columns": 2, "polarisations": 2, "pattern": "tr38901"}},
        "channel": NR["channel"] | {"profile": "cdl_d"},
    },
    "path spectra": WIFI | {"channel": {"profile": "v2v_highway_nlos"}},
    "satellite": NR | {"channel": NR["channel"] | {"profile": "ntn_tdl_d"}},
    "file of rays": NR | {"nr": NR["nr"] | {"layers": 1}, "channel": {"file": str(RAYS)}},
    "file of steps": PLAIN | {"channel": {"file": str(STEPS)}},
}
# A link, and a receiver's section or a bound's name.
METHODS = {
    **{
        name: (
            _OWN_LINKS.get(name, PLAIN),
            {"estimator": name},
        )
        for name in ESTIMATORS.built_in()
    },
    **{
        f"{name} among users": (CROWDED, {"estimator": name})
        for name in ("turbo", "soft_ekf", "lmmse", "ls", "joint_ekf", "schmidt_ekf", "sk_apf")
    },
    "perfect": (PLAIN, {"estimator": "perfect", "detector": "qr"}),
    **{f"{name} on NR": (NR, {"estimator": name} | ONE_PASS) for name in ("soft_ekf", "bem_ekf")},
    "lmmse on NR": (NR, LINEAR),
    "ls on NR": (NR, {"estimator": "ls", "detector": "ml"} | ONE_PASS),
    # Where turbo fails for many rounds, another processor's rounding changes its figures.
    "turbo on NR": (NR | {"snr_db": 16}, {"estimator": "turbo"}),
    "perfect on NR": (NR | {"trials": 4}, {"estimator": "perfect"}),
    **{
        f"detector {name}{kind}": (link, {"estimator": "perfect", "detector": name})
        for name in DETECTORS.built_in()
        for kind, link in (("", MIMO), (" on NR", NR))
    },
    **{f"bound {name}": (_OWN_LINKS.get(name, PLAIN), name) for name in BOUNDS.built_in()},
    **{
        f"detector {name} under otfs": (SPREAD["otfs"], {"estimator": "perfect", "detector": name})
        for name in ("lmmse", "block_lmmse", "soft_ic")
    },
    "rbpf with orthogonal pilots": (ON_SAMPLES, {"estimator": "rbpf"}),
    "turbo told": (MIMO, {"estimator": "turbo", "statistics": "known"}),
    "turbo in windows": (PLAIN | {"frame": {"symbols": 10}}, {"estimator": "turbo", "window": 6}),
    "turbo, phase per symbol": (
        PLAIN | {"cfo": {"max": 0.05, "phase": "per_symbol"}},
        {"estimator": "turbo", "statistics": "known"},
    ),
    "turbo in a cell": (CELL | {"snr_db": 16}, {"estimator": "turbo", "decoder_rounds": 1}),
    "turbo on wifi": (WIFI, {"estimator": "turbo"}),
    "lmmse on an uplink to several heads": (
        NR | {"ofdm": {"carrier_hz": 3.6e9}, "channel": TRAIN | {"doppler_hz": None}},
        LINEAR,
    ),
    "lmmse on a train": (NR | {"channel": TRAIN | {"track": "tunnel"}}, LINEAR),
    "lmmse correlated": (SIGNALS["correlation"], LINEAR),
    "lmmse on clusters": (SIGNALS["clusters"], LINEAR),
    "lmmse on a file": (SIGNALS["file of rays"], LINEAR),
    "estimated timing": (SIGNALS["timing"], {"estimator": "lmmse"}),
    "estimated delays": (PLAIN, {"estimator": "em", "assume": {"delays": "estimated"}}),
    "irc": (DISTURBED, LINEAR),
    "ls with irc": (DISTURBED, {"estimator": "ls", "detector": "ml"} | ONE_PASS),
    "perfect, disturbed": (DISTURBED, {"estimator": "perfect"}),
    "lmmse in a cell": (CELL, LINEAR),
    "soft_ekf in a cell": (CELL, {"estimator": "soft_ekf"} | ONE_PASS),
    "perfect in a cell": (CELL, {"estimator": "perfect"}),
    "soft_ekf, disturbed": (DISTURBED, {"estimator": "soft_ekf"} | ONE_PASS),
    "perfect beside a user": (BESIDE, {"estimator": "perfect"} | ONE_PASS),
    "turbo on a drive": (NR | {"drive": {"slots": 12, "adapt": {}}}, {"estimator": "turbo"}),
    "lmmse behind beams, with PT-RS": (
        NR
        | {
            "nr": {
                "link": "down",
                "prbs": 4,
                "mcs": 9,
                "antenna_ports": 4,
                "ptrs": {},
                "precoding": {"kind": "cycling", "bundle_prbs": 2},
            }
        },
        LINEAR,
    ),
    "taps": (PLAIN, {"estimator": "kalman", "assume": {"delays": "taps", "fdT_std": 0.02}}),
}
DECODERS = {"ldpc_decoder": NR, "convolutional_decoder": WIFI}
CASES = [*(f"signal: {name}" for name in SIGNALS), *METHODS, *DECODERS]


def measure(case):
    """The revisions behind a case, and its figures."""
    if case in DECODERS:
        return _stages("transmitter", case), _decoder_figures(_point(DECODERS[case]).model.chain)
    if case not in METHODS:
        projections = fingerprint(point := _point(SIGNALS[case.removeprefix("signal: ")]))
        figures = {name: float(np.hypot(*parts) + parts[0]) for name, parts in projections.items()}
        others = ["disturbances"] * ("disturbed" in case) + [FILES] * ("file" in case)
        others += ["first_path"] * ("train" in case) + ["coded_signal"] * bool(point.model.chain)
        return _stages("transmitter", "channel", *others), figures
    link, method = METHODS[case]
    point = _point(link, method)
    (label,) = point.names
    scores = simulate_batch(point, range(TRIALS), [label])[label]
    figures = {k: float(s.values.mean()) for k, s in scores.items() if np.isfinite(s.values).all()}
    return {role: one["revision"] for role, one in maker_of(point, label, {}).items()}, figures


def changes(stored, figures):
    """Beyond what another processor's rounding explains. A new figure is no change."""
    # In single precision, that can turn a few decisions that were all but ties.
    counted = (
        {"bit_errors": _TIES, "ber": _TIES / stored.get("bits", np.inf)} if "bler" in stored else {}
    )
    return [
        f"{name} {was:.6g} -> {figures.get(name, np.nan):.6g}"
        for name, was in stored.items()
        if not np.isclose(figures.get(name, np.nan), was, rtol=2e-3, atol=counted.get(name, 1e-5))
    ]


def is_revised(stored, revisions):
    return any(revisions.get(role, 1) != stored.get(role, 1) for role in stored | revisions)


def _point(link, method=None):
    chosen = {"receivers": {}, "bounds": [method]}
    if not isinstance(method, str):
        chosen = {"receivers": {"it": method or {"estimator": "perfect"}}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ofdmsim.InputWarning)
        return ofdmsim.load_scenario(link | chosen).points[0]


def _stages(*names):
    return {name: REVISIONS[name] for name in names}


def _decoder_figures(chain):
    """On a channel too noisy to decode, so that every iteration leaves its mark."""
    random = np.random.default_rng(0)
    signs = 1 - 2.0 * chain.encode(random.integers(2, size=chain.payload_bits, dtype=np.uint8))
    llrs = (1.6 * signs + 1.8 * random.standard_normal(len(signs))).astype(np.float32)
    decoder = chain.decoder()
    extrinsic = decoder.decode(llrs, feedback=True).extrinsic
    ones = decoder.decode(llrs).payload.mean()
    return {"extrinsic": float(np.mean(extrinsic * signs)), "ones": float(ones)}


def main():
    stored, new = json.loads(STORED.read_text()) if STORED.exists() else {}, {}
    for case in CASES:
        revisions, figures = measure(case)
        new[case] = {"revisions": revisions, "figures": figures}
        if case in stored and not is_revised(stored[case]["revisions"], revisions):
            if changed := changes(stored[case]["figures"], figures):
                sys.exit(f"{case}: {changed[0]}; first raise one of the revisions {revisions}")
            new[case]["figures"] |= stored[case]["figures"]
        new[case]["figures"] = {k: float(f"{v:.6g}") for k, v in new[case]["figures"].items()}
    lines = (f"{json.dumps(case)}: {json.dumps(record)}" for case, record in new.items())
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with one_thread():
        main()
