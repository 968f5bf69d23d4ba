"""For every option: a value, a context in which it acts, and those in which it is warned of.

A context is a set of changes to `LINK` of option_trials.py. It holds another value for an option
that cannot be left out. To add a section, add a line to `CASES` for each of its keys.
"""

import tempfile

import numpy as np

from tests.option_trials import Trial, placed

NEVER = "there is no context in which it acts"


class Case:
    def __init__(self, value, acts=None, *idle):
        self.value, self.acts, self.idle = value, acts or {}, idle

    def trial(self, option, context):
        key, method = placed(option)
        return Trial(method | context, key, self.value)


def by(estimator, detector=None, **options):
    chosen = {"estimator": estimator, "detector": detector, **options}
    return {f"it.{key}": value for key, value in chosen.items()}


def given(**options):
    return {f"it.{key}": value for key, value in options.items()}


CFO = {"cfo.value": 0.2}
FAR_CFO = {"cfo.value": 0.45}
CODED = {"code.rate": 0.5}
MIMO = {"antennas.tx": 2, "antennas.rx": 2}
QPSK = {"ofdm.modulation": "qpsk"}
USERS = {"users.count": 2}
NO_DATA = {"frame.training_symbols": 6}
LONG = {"frame.symbols": 30}
LATE = {"channel.timing_offset_samples": 1.5}
SPEED = {"channel.fdT": None, "channel.speed_kmh": 500, "ofdm.carrier_hz": 6e9}
BLOCK = {"channel.fading": "gauss_markov"}
STILL = {"channel.fading": "none", "channel.fdT": None}
TDL = {"channel.profile": "tdl_a", "channel.delay_spread_ns": 100}
IN_NS = {"channel.profile.delays_samples": None, "channel.profile.delays_ns": [0, 400]}
CLOSE_PATHS = {"channel.profile.delays_samples": [0, 0.2]}
CDL = TDL | {"channel.profile": "cdl_c"}
RX_ARRAY = CDL | {"antennas.rx_array": {"columns": 2}}
TX_ARRAY = CDL | {"antennas.rx": 4, "antennas.tx_array": {"columns": 2}}
RICIAN = {"channel.profile.k_factors_db": [6, None]}
BIRTHS = {
    "channel.fading": "birth_death",
    "channel.fdT": None,
    "channel.birth": 0.3,
    "channel.death": 0.3,
}
ORTHOGONAL = BIRTHS | {"channel.profile.delays_samples": [0, 1]}
DRIFTING = BIRTHS | {"channel.delay_drift": 0.1}
TRAIN = SPEED | {"channel.profile": None, "channel.fading": "train", "channel.track": "tunnel"}
TRACK = TRAIN | {"channel.track": {"spacing_m": 300, "distance_m": 20}}
STANDARD = {"ofdm": None, "frame": None, "channel.fdT": 0.02}
NR = STANDARD | {"nr.prbs": 2, "nr.mcs": 12}
TRANSFORMED = NR | {"nr.transform_precoding": True}
DOWN = NR | {"nr.link": "down"}
HARQ = NR | {"nr.transmissions": 2, "snr_db": 4, "trials": 8}
WIFI = STANDARD | IN_NS | {"wifi.bytes": 20}
RULE = {"trials": {"min": 2, "max": 20, "precision": 0.01}}
LOOSE_RULE = RULE | {"trials.precision": 1, "trials.min": 4}
RACE = CODED | {"trials": None, "trials.min": 8, "trials.max": 64, "trials.best_of": ["code.rate"]}
RACE |= {"trials.metric": "spectral_efficiency", "sweep": {"code.rate": [0.1, 0.6]}}
CELL = NR | {"users.each.x": {}}
NEIGHBOUR = {"interferers.x": {"kind": "ofdm", "inr_db": 3}}
TONE = {"interferers.x": {"kind": "tone", "sir_db": 3, "frequency_hz": 1e5}}
SPARKS = {"interferers.x": {"kind": "impulses", "sir_db": 0, "share": 0.1}}
MASK = {"cfo.phase_noise": {"level_dbc_hz": -70, "poles_hz": [1e5], "zeros_hz": [5e5]}}
AFDM = {"ofdm.spreading.kind": "afdm"}
EMBEDDED = by("threshold") | {
    "ofdm.spreading": "otfs",
    "frame.training_symbols": None,
    "frame.embedded_pilot": {},
}
FIND = CODED | {"trials": 32, "sweep": {"snr_db": "0:2:30"}}
AIDED, UNDETECTED = given(data_aided=True), given(detector="none")
CORRECTED = CFO | given(cfo_correction=True)
ACQUIRED = given(acquisition="em")
TURBO, KNOWN = by("turbo") | {"trials": 1}, given(statistics="known")
PERFECT, PREAMBLE = by("perfect", "qr"), by("preamble")
UNTOLD = (TURBO, TURBO | CODED, PERFECT, PREAMBLE)  # of the delay profile and the Doppler
_OF_ARRAYS = {"rows": 2, "columns": 3, "polarisations": 2, "spacing": 2, "pattern": "tr38901"}

_FOLDER = tempfile.TemporaryDirectory()
_FILES = [f"{_FOLDER.name}/{name}.npz" for name in ("one", "other")]
for _file, _turn in zip(_FILES, (0.1, 0.2), strict=True):
    _gains = np.outer([1, 2], np.exp(1j * _turn * np.arange(30)))
    np.savez(_file, gains=_gains[:, None, None, None], delays_s=[1e-7])
FILE = {"channel": {"file": _FILES[0], "file_rate_hz": 5e4}}
_PAIRS = {"gains": np.array([[1, 0.5j], [0.3, 1]]), "delays_s": np.array([0, 5e-7])}
_PAIRS |= {"dopplers_hz": np.array([0, 2e3]), "response": np.exp(0.05j * np.arange(200))}
_PAIRS |= {"rate_hz": np.array(5e4)}


def _named(*names, **arrays):
    """A file that holds each of these arrays twice, the second time with other values."""
    file = f"{_FOLDER.name}/{'-'.join(names)}.npz"
    both = {name + end: _PAIRS[name] * (2 if end else 1) for name in names for end in ("", "2")}
    np.savez(file, **both | arrays)
    return {"channel": {"file": file, "normalise": "none"}}


RAYS = _named("gains", "delays_s", "dopplers_hz")
STEPS = _named("rate_hz", gains=_gains, delays_s=0)
RESPONSE = _named("response")


def and_in(context, *others):
    return [context | other for other in others]


SECTIONS = {
    "seed": Case(2),
    "snr_db": Case(5),
    "ebn0_db": Case(5, {"snr_db": None, "ebn0_db": 10}),
    "bounds": Case(["matched_filter"]),
    "traces": Case(
        ["mse_cfo_by_symbol"], CFO, {}, CFO | PERFECT, CFO | given(cfo_correction=False)
    ),
    "trials": Case(3),
    "trials.min": Case(8, LOOSE_RULE),
    "trials.max": Case(3, RULE, RULE | UNDETECTED, RULE | {"trials.metric": "bler"}),
    "trials.precision": Case(1, RULE, RULE | {"trials.max": 2}, RULE | UNDETECTED),
    "trials.metric": Case("mse_cfo", RULE, RULE | {"trials.max": 2}),
    "trials.best_of": Case(["seed"], RULE | {"sweep": {"seed": [1, 2]}}),
    "trials.max_bler": Case(0.3, RACE),
    "find.bler": Case(0.6, FIND | {"find.bler": 0.2}),
    "find.ber": Case(0.2, FIND | {"find.ber": 0.02}),
    "find.residual_bler": Case(0.6, FIND | {"find.residual_bler": 0.2}),
    "find.throughput": Case(0.3, FIND | {"find.throughput": 0.8}),
    "find.within_db": Case(10, FIND | {"find.bler": 0.2}),
    "metrics": Case(["ber"]),
    "users.each.nr": Case({"mcs": 5}, CELL),
    "users.each.channel": Case({"fdT": 0.2}, CELL),
    "users.each.cfo": Case({"value": 0.1}, CELL),
    "users.each.power_db": Case(-6, CELL),
    "interferers.kind": Case("impulses", NEVER),  # each kind has keys of its own
    "interferers.inr_db": Case(9, NEIGHBOUR),
    "interferers.sir_db": Case(9, TONE),
    "interferers.subcarriers": Case([3, 9], NEIGHBOUR),
    "interferers.prbs": Case([1, 1], NR | NEIGHBOUR),
    "interferers.symbols": Case([3, 4], NEIGHBOUR),
    "interferers.modulation": Case("bpsk", NEIGHBOUR),
    "interferers.channel": Case({"fdT": 0.1}, NEIGHBOUR),
    "interferers.cfo": Case({"value": 0.1}, NEIGHBOUR),
    "interferers.frequency_hz": Case(2e5, TONE),
    "interferers.share": Case(0.3, SPARKS),
    "interferers.length_samples": Case(5, SPARKS),
    "radio.tx.amplifier.backoff_db": Case(3),
    "radio.tx.amplifier.aclr_db": Case(20, {"radio.tx.amplifier.aclr_db": 30}),
    "radio.tx.amplifier.smoothness": Case(9, {"radio.tx.amplifier.backoff_db": 3}),
    "radio.tx.iq.gain_db": Case(1),
    "radio.tx.iq.phase_deg": Case(5),
    "radio.rx.gains_db": Case([6]),
    "radio.rx.noise_db": Case([6]),
    "radio.rx.dc_db": Case(-10),
    "radio.rx.iq.gain_db": Case(1),
    "radio.rx.iq.phase_deg": Case(5),
    "radio.rx.adc.bits": Case(4),
    "radio.rx.adc.headroom_db": Case(3, {"radio.rx.adc.bits": 4}),
    "radio.clock_ppm": Case(500),
    "cfo.phase_noise": Case("tr38803", {"ofdm.carrier_hz": 3e10}),
    "cfo.phase_noise.level_dbc_hz": Case(-60, MASK),
    "cfo.phase_noise.poles_hz": Case([1e3], MASK),
    "cfo.phase_noise.zeros_hz": Case([2e5], MASK),
    "cfo.phase_noise.pole_exponents": Case([4], MASK),
    "cfo.phase_noise.zero_exponents": Case([4], MASK),
    "ofdm.subcarriers": Case(64),
    "ofdm.cyclic_prefix": Case(8),
    "ofdm.sample_rate_hz": Case(1e6, IN_NS, {}, CFO | {"channel.profile": "flat"}),
    "ofdm.carrier_hz": Case(2e9, SPEED, {}, TRAIN | {"channel.fdT": 0.1}),
    "ofdm.modulation": Case("64qam", {}, NO_DATA),
    "ofdm.guard_subcarriers": Case([2, 2]),
    "ofdm.null_dc": Case(True, {}, {"ofdm.guard_subcarriers": [18, 0]}),
    "ofdm.spreading": Case("dft", {}, NO_DATA),
    "ofdm.spreading.kind": Case("otfs", AFDM),
    "ofdm.spreading.c1": Case(0.2, AFDM),
    "ofdm.spreading.c2": Case(0.2, AFDM),
    "antennas.tx": Case(2, {"antennas.rx": 2}),
    "antennas.rx": Case(2),
    **{
        f"antennas.{end}_array.{key}": Case(value, context)
        for end, context in (("rx", RX_ARRAY), ("tx", TX_ARRAY))
        for key, value in _OF_ARRAYS.items()
    },
    "frame.symbols": Case(7),
    "frame.training_symbols": Case(1),
    "frame.warmup_symbols": Case(3),
    "frame.pilot_spacing": Case(2, {}, NO_DATA, {"frame.pilot_symbols": [0]}),
    "frame.pilots": Case(4, {}, NO_DATA),
    "frame.pilot_sequence": Case(
        "orthogonal", {}, PERFECT | {"frame.pilots": 0, "frame.training_symbols": 0}
    ),
    "frame.pilot_symbols": Case([3], {}, NO_DATA, {"frame.pilots": 0}),
    "frame.pilot_shift": Case(
        2, {}, NO_DATA, {"frame.pilots": 0}, {"frame.pilot_symbols": [3]}, {"frame.pilots": 16}
    ),
    "frame.embedded_pilot.boost_db": Case(10, EMBEDDED),
    "frame.embedded_pilot.guard": Case(2, EMBEDDED),
    "users.count": Case(2),
    "users.subcarriers": Case(16),
    "users.assignment": Case("interleaved", USERS, {}),
    "users.powers_db": Case([-3]),
    "code.rate": Case(0.7, CODED),
    "channel.profile": Case("flat"),
    "channel.profile.delays_samples": Case([0, 2]),
    "channel.profile.delays_ns": Case([0, 900], IN_NS),
    "channel.profile.powers_db": Case([0, -9]),
    "channel.profile.k_factors_db": Case([6, None], {}, STILL),
    "channel.profile.direct_dopplers": Case(
        [0.7, 0],
        RICIAN,
        RICIAN | STILL,
        RICIAN | {"channel.fdT": 0},
        {"channel.profile.k_factors_db": [None, None]},
    ),
    "channel.delay_spread_ns": Case(200, TDL),
    "channel.fading": Case("gauss_markov"),
    "channel.fdT": Case(0.05),
    "channel.speed_kmh": Case(100, SPEED),
    "channel.doppler_hz": Case(900, {"channel.fdT": None, "channel.doppler_hz": 100}),
    "channel.memory": Case(0.5, BIRTHS),
    "channel.birth": Case(0.9, BIRTHS),
    "channel.death": Case(0.9, BIRTHS),
    "channel.delay_drift": Case(0.1, BIRTHS),
    "channel.lifetimes": Case([[[0], [2, 4]]], BIRTHS),
    "channel.track": Case("open_space", TRAIN),
    "channel.track.spacing_m": Case(100, TRACK),
    "channel.track.distance_m": Case(100, TRACK),
    "channel.track.heads": Case(2, TRACK),
    "channel.correlation": Case("high", MIMO, {}, RICIAN),
    "channel.correlation.rx": Case(0.9, MIMO, {"antennas.tx": 2} | by("lmmse", "ml")),
    "channel.correlation.tx": Case(0.9, MIMO, USERS | {"antennas.rx": 2}),
    "channel.timing_offset_samples": Case(1.5),
    "channel.profile.doppler_spectra": Case(["line", "flat"]),
    "channel.profile.dopplers_hz": Case([100, 900]),
    "channel.direction_deg": Case(90, CDL),
    "channel.bearing_deg": Case(30, RX_ARRAY),
    "channel.file": Case(_FILES[1], FILE),
    "channel.file_arrays.gains": Case("gains2", RAYS),
    "channel.file_arrays.delays_s": Case("delays_s2", RAYS),
    "channel.file_arrays.dopplers_hz": Case("dopplers_hz2", RAYS),
    "channel.file_arrays.ignore": Case(["dopplers_hz", "dopplers_hz2"], RAYS),
    "channel.file_arrays.rate_hz": Case("rate_hz2", STEPS),
    "channel.file_arrays.response": Case("response2", RESPONSE),
    "channel.file_axes": Case(["path", "realisation"], RAYS),
    "channel.file_spacing_hz": Case(2e4, RESPONSE),
    "channel.file_rate_hz": Case(1e5, FILE),
    "channel.normalise": Case("trial", FILE),
    "cfo.value": Case(0.1, CFO),
    "cfo.value_hz": Case(900, {"cfo.value_hz": 100}),
    "cfo.max": Case(0.1, {"cfo.max": 0.2}),
    "cfo.drift.variance": Case(1e-3, CFO),
    "cfo.drift.memory": Case(0.5, CFO | {"cfo.drift.variance": 0}),
    "cfo.phase": Case("per_symbol", CFO),
    "cfo.ramp_hz_per_s": Case(1e7, CFO),
    "cfo.linewidth_hz": Case(100, CFO),
    "nr.frc": Case("G-FR1-A3-8", STANDARD | {"nr.frc": "G-FR1-A4-8", "trials": 1}),
    "nr.link": Case("down", NR | {"nr.mapping": "b", "nr.symbols": 12}),
    "nr.max_layers": Case(
        1,
        DOWN
        | {"nr.prbs": 32, "nr.mcs": 20, "nr.transmissions": 2, "snr_db": 5.2, "trials": 12}
        | STILL
        | {"channel.profile": "flat"},
        DOWN,
    ),
    "nr.antenna_ports": Case(2, NR),
    "nr.tpmi": Case(3, NR | {"nr.antenna_ports": 2}),
    "nr.transform_precoding": Case(True, NR),
    "nr.pi2_bpsk": Case(True, TRANSFORMED | {"nr.mcs": 1}, NR, TRANSFORMED),
    "nr.dmrs.hopping": Case(
        "sequence", TRANSFORMED | {"nr.prbs": 12, "nr.cell_id": 5}, NR, TRANSFORMED
    ),
    "nr.spacing_khz": Case(30, NR | IN_NS),
    "nr.prbs": Case(3, NR),
    "nr.first_prb": Case(1, NR),
    "nr.carrier_prbs": Case(4, NR),
    "nr.layers": Case(2, NR | {"antennas.rx": 2}),
    "nr.mcs": Case(4, NR),
    "nr.mcs_table": Case(2, NR),
    "nr.mapping": Case("b", NR),
    "nr.start_symbol": Case(2, NR | {"nr.mapping": "b", "nr.symbols": 8}),
    "nr.symbols": Case(10, NR),
    "nr.rnti": Case(7, NR),
    "nr.cell_id": Case(7, NR),
    "nr.slot": Case(3, NR),
    "nr.transmissions": Case(2, NR | {"snr_db": 0}),
    "nr.harq_gap_slots": Case(1, HARQ, NR),
    "nr.dmrs.type": Case(2, NR),
    "nr.dmrs.length": Case(2, NR),
    "nr.dmrs.first_symbol": Case(3, NR),
    "nr.dmrs.additional_position": Case(2, NR, NR | {"nr.symbols": 7}),
    "nr.dmrs.cdm_groups_without_data": Case(1, NR),
    "nr.dmrs.ports": Case([2], NR),
    "nr.dmrs.n_id": Case(7, NR),
    "nr.dmrs.n_scid": Case(1, NR),
    "wifi.bandwidth_mhz": Case(10, WIFI),
    "wifi.mcs": Case(4, WIFI),
    "wifi.bytes": Case(40, WIFI),
}

_TDL_BELIEF = {"it.assume.profile": "tdl_a", "it.assume.delay_spread_ns": 100}
_TABLE = {"it.assume.profile": {"delays_samples": [0, 2], "powers_db": [0, -3]}}
_NS_TABLE = {"it.assume.profile": {"delays_ns": [0, 400], "powers_db": [0, -3]}}
_RAYS = _TABLE | {"it.assume.profile.k_factors_db": [6, None]}

RECEIVER = {
    "it.estimator": Case("ls"),
    "it.detector": Case("qr", MIMO, NO_DATA),
    "it.data_aided": Case(True, {}, NO_DATA, PERFECT, PERFECT | CODED),
    "it.cfo_correction": Case(False, CFO, {}),
    "it.decoder_rounds": Case(
        1, CODED | MIMO | given(detector="ml") | {"snr_db": 10, "trials": 12}, CODED | UNDETECTED
    ),
    "it.assume.noise_offset_db": Case(
        10,
        by("perfect", "soft_ic"),
        *UNTOLD,
        by("perfect", "lmmse"),
        by("preamble", "qrd_m"),
        by("ls"),
    ),
    "it.assume.fdT": Case(0.01, TURBO | KNOWN, *UNTOLD, by("decision_directed"), by("ls")),
    "it.assume.fdT_std": Case(0.05, {}, *UNTOLD, by("decision_directed")),
    "it.assume.profile": Case("flat", {}, *UNTOLD),
    "it.assume.profile.delays_samples": Case([0, 3], _TABLE),
    "it.assume.profile.delays_ns": Case([0, 900], _NS_TABLE),
    "it.assume.profile.powers_db": Case([0, -9], _TABLE),
    "it.assume.profile.k_factors_db": Case([6, None], NEVER, _TABLE),
    "it.assume.profile.direct_dopplers": Case([0.7, 0], NEVER, _RAYS),
    "it.assume.profile.doppler_spectra": Case(["line", "flat"], NEVER),  # refused
    "it.assume.profile.dopplers_hz": Case([100, 900], NEVER),
    "it.assume.delay_spread_ns": Case(300, _TDL_BELIEF, *and_in(_TDL_BELIEF, *UNTOLD)),
    "it.assume.delays": Case("taps", by("perfect", "soft_ic") | {"snr_db": 20}, *UNTOLD),
    "it.assume.paths": Case(1, {}, *UNTOLD),
    "it.assume.delay_std_samples": Case(0.3, {}, *UNTOLD, DRIFTING | by("genie_kalman")),
    "it.assume.timing": Case("ignored", LATE, {}, *and_in(LATE, *UNTOLD)),
}

_OF_BASIS = {
    "bem": Case("dps", {}, BLOCK),
    "bem_size": Case(2, {}, BLOCK),
    "as_published": Case(True, CFO),
}
_CFO_RANGE = Case(0.1, FAR_CFO, {}, CORRECTED)
_ITERATIONS = Case(5, CFO, AIDED, UNDETECTED, NO_DATA)
_UNTRACKED = ({}, CFO | given(known_cfo=True), CFO | ACQUIRED | NO_DATA)
_TOLD_GAINS = given(known_gains=True)

ESTIMATORS = {
    "bem_ekf": _OF_BASIS
    | {
        "iterations": Case(3, CFO, AIDED, UNDETECTED, NO_DATA, _TOLD_GAINS),
        "final_detection": Case(False, {}, AIDED, NO_DATA, _TOLD_GAINS),
        "cfo_memory": Case(0.5, CFO, *_UNTRACKED),
        "cfo_variance": Case(0.1, CFO, *_UNTRACKED),
        "linearisations": Case(1, CFO, *_UNTRACKED, CFO | ACQUIRED | {"frame.training_symbols": 3}),
        "lock_guard": Case(False, FAR_CFO | {"snr_db": 30}, _TOLD_GAINS, ACQUIRED | NO_DATA),
        "pilots_first": Case(True, {}, AIDED, {"frame.pilots": 0}, CFO | _TOLD_GAINS),
        "modes": Case(True, TDL, {}, CFO | _TOLD_GAINS),
        "acquisition": Case("em", CFO),
        "cfo_range": Case(0.1, FAR_CFO | ACQUIRED, ACQUIRED),
        "known_cfo": Case(True, CFO, {}),
        "known_gains": Case(True),
    },
    "decision_directed": {"memory": Case(0.9)},
    "em": _OF_BASIS
    | {
        "cfo_range": Case(0.1, FAR_CFO, {}, CFO | given(accelerated=False)),
        "accelerated": Case(False, CFO, {}),
        "iterations": Case(1, CFO, {}),
        "smoothing": Case(False, {}, {"frame.training_symbols": 1}, {"frame.warmup_symbols": 2}),
    },
    "joint_ekf": {
        "as_published": Case(True, CFO),
        "start": Case("plain"),
        "linearisations": Case(1, CFO),
        "iterations": _ITERATIONS,
        "cfo_range": Case(0.1, FAR_CFO, {}, CFO | given(start="plain")),
    },
    "kalman": {"naive": Case(True, BIRTHS, {})},
    "lmmse": {"window": Case(20, LONG, {}), "interference": Case("ignored", NEIGHBOUR)},
    "ls": {"interference": Case("ignored", NEIGHBOUR | {"antennas.rx": 2})},
    "map": _OF_BASIS | {"cfo_range": _CFO_RANGE},
    "per_tap": {
        "components": Case(8, ORTHOGONAL | LONG | {"snr_db": 0}, ORTHOGONAL),
        "readout": Case("gmap3", ORTHOGONAL),
    },
    "rbpf": {
        "as_published": Case(True, DRIFTING),
        "particles": Case(5, BIRTHS),
        "proposal": Case("bootstrap", BIRTHS),
        "readout": Case("mean", BIRTHS),
    },
    "schmidt_ekf": {
        "as_published": Case(True),
        "cross_covariances": Case(True, USERS | {"cfo.max": 0.2}, CFO, USERS | CFO),
    },
    "sk_apf": {
        "as_published": Case(True, CFO),
        "particles": Case(5, CFO, {}),
        "first_grid_points": Case(11, CFO, {}),
        "grid_points": Case(5, CFO, {}),
        "cfo_range": _CFO_RANGE,
        "drift_variance": Case(1e-3, CFO, {}),
    },
    "soft_ekf": {
        "bem_size": Case(4, {}, BLOCK),
        "iterations": Case(
            1, MIMO | {"snr_db": 25, "channel.fdT": 0.3}, AIDED, UNDETECTED, NO_DATA
        ),
        "cfo_range": _CFO_RANGE,
    },
    "threshold": {"sigmas": Case(1, EMBEDDED)},
    "turbo": {
        "statistics": Case("known"),
        "iterations": Case(1, {}, AIDED, UNDETECTED, CODED),
        "window": Case(30, {"frame.symbols": 25, "trials": 1} | UNDETECTED, {}),
        "cfo_range": Case(0.1, FAR_CFO | UNDETECTED, KNOWN),
    },
}

DETECTORS = {
    "qrd_m": {
        "survivors": Case(4, MIMO | {"snr_db": 5}, {}, CODED, MIMO | QPSK, NO_DATA),
        "cancellation": Case(
            True, PERFECT | {"it.detector": "qrd_m"} | CFO, {}, CODED, {"it.estimator": "sk_apf"}
        ),
    },
    "soft_ic": {
        "survivors": Case(
            1, MIMO, {}, CODED | MIMO, CODED | {"it.estimator": "turbo", "trials": 1}, NO_DATA
        )
    },
}

CASES = SECTIONS | RECEIVER
for kind, methods in (("estimator", ESTIMATORS), ("detector", DETECTORS)):
    CASES |= {f"{kind} {name}.{key}": own[key] for name, own in methods.items() for key in own}
