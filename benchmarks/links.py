"""The links of docs/measurements.md. tests/verify/test_turbo.py holds `turbo` to their limits."""

SLOT = {
    "nr": {
        "spacing_khz": 15,
        "prbs": 25,
        "layers": 2,
        "mcs": 16,
        "dmrs": {"additional_position": 2},
    },
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.05},
    "cfo": {"value": 0.1},
}
ASKED = {"find": {"bler": 0.1, "within_db": 0.3}, "trials": 240, "metrics": ["bler"]}
FADING = {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.02}
BESIDE_PERFECT = {"receivers": {"turbo": {}, "perfect": {}}}
ONE_LAYER = {"nr.layers": 1, "antennas.rx": 4, "channel.fdT": 0.1, "cfo": None}
TWO_USERS = {
    "nr": {"spacing_khz": 30, "prbs": 132, "mcs": 14},
    "antennas.rx": 4,
    "channel": {"profile": "tdlb100", "doppler_hz": 400},
    "cfo": None,
    "users.each": {
        "a": {"nr": {"rnti": 1, "dmrs": {"ports": [0]}}},
        "b": {
            "nr": {"rnti": 2, "dmrs": {"ports": [2]}},
            "channel": {"profile": "tdlc300", "doppler_hz": 100},
        },
    },
    "trials": 80,
}
CDL = {
    "nr": {
        "spacing_khz": 30,
        "prbs": 12,
        "layers": 2,
        "mcs": 16,
        "dmrs": {"additional_position": 3},
    },
    "ofdm.carrier_hz": 3.5e9,
    "antennas": {
        "rx_array": {"rows": 2, "columns": 4, "polarisations": 2, "pattern": "tr38901"},
        "tx_array": {"polarisations": 2},
    },
    "channel": {"profile": "cdl_c", "delay_spread_ns": 300, "speed_kmh": 500},
    "cfo": None,
}
ARRAY = {
    "nr": {"spacing_khz": 30, "prbs": 8, "mcs": 4},
    "antennas.rx": 32,
    "channel.correlation": {"rx": 0.3, "tx": 0},
    "cfo": None,
}
# The changes to the slot, the SNRs that are searched, and the most that turbo may need more, in dB.
LINKS = {
    "fdT 0.05": ({}, "12.5:0.5:16", 0.5),
    "fdT 0.1": ({"channel.fdT": 0.1}, "12.5:0.5:16", 0.5),
    "fdT 0.15": ({"channel.fdT": 0.15}, "12.5:0.5:16", 0.5),
    "fdT 0.2": ({"channel.fdT": 0.2}, "12.5:0.5:16", 1),
    "fdT 0.3": ({"channel.fdT": 0.3}, "13:0.5:16.5", 1.2),
    "QPSK at rate 0.19": ({"nr.layers": 1, "nr.mcs": 2}, "-7:0.5:-3", 0.8),
    "256-QAM": ({"nr.layers": 1, "nr.mcs": 20, "nr.mcs_table": 2}, "17:0.5:21", 0.6),
    "four layers": ({"nr.layers": 4, "antennas.rx": 4, "trials": 120}, "13:0.5:16", 0.8),
    "4 PRBs": ({"nr.prbs": 4}, "12:0.5:17", 0.9),
    "two users": (TWO_USERS, "0:0.25:5", 0.4),
    "CDL-C": (CDL, "-2:0.5:6", 0.6),
    "32 antennas": (ARRAY, "-16:0.5:-8", 1.5),
    "32 antennas with a CFO": (ARRAY | {"cfo": {"value": 0.1}}, "-16:0.5:-8", 1.5),
}
# With the most that each may cost, in dB.
DISTURBANCES = {
    "one direction": ({"interferers.x": {"kind": "ofdm", "inr_db": 15}}, 2),
    "fading": ({"interferers.x": {"kind": "ofdm", "inr_db": 15, "channel": FADING}}, 3.2),
    "two PRBs": (
        {"interferers.x": {"kind": "ofdm", "inr_db": 25, "channel": FADING, "prbs": [3, 4]}},
        1,
    ),
    "tone": ({"interferers.x": {"kind": "tone", "sir_db": 0, "frequency_hz": 622.5e3}}, 0.5),
    "impulses": ({"interferers.x": {"kind": "impulses", "sir_db": -25, "share": 0.002}}, 0.5),
    "unequal antennas": ({"radio.rx.gains_db": [15, 0, 0, 0]}, 0.5),
    "DC offset": ({"radio.rx.dc_db": -6}, 0.5),
}
