"""The set-up of the 2012 paper on EM acquisition."""

ACQUISITION = {
    "trials": 64,
    "ebn0_db": 20,
    "ofdm": {"subcarriers": 128, "cyclic_prefix": 16, "sample_rate_hz": 1.25e6},
    "frame": {"symbols": 2, "training_symbols": 2},
    "channel": {"profile": "itu_veh_a", "fdT": 0.1},
    "cfo": {"value": 0.35, "phase": "per_symbol"},
    "receivers": {"em": {"estimator": "em"}},
}
TRACKING = ACQUISITION | {
    "trials": 16,
    "frame": {"symbols": 40, "training_symbols": 2, "pilots": 16},
}
SHORT = {
    "trials": 3,
    "ebn0_db": 20,
    "ofdm": {"subcarriers": 32, "cyclic_prefix": 4},
    "frame": {"symbols": 4, "training_symbols": 4},
    "channel": {"profile": {"delays_samples": [0, 1.3], "powers_db": [0, -3]}, "fdT": 0.15},
    "cfo": {"value": 0.35},
    "receivers": {"em": {"estimator": "em"}},
}
PHASES = ["per_symbol", "continuous"]
