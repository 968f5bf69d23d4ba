"""Seeded random NR slots as a cell has them: with interferers, radios and other channels."""

from contextlib import suppress

from ofdmsim import InputError
from tests.setups import ROOT, generator, point

COUNT = 100
_FADING = {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.02}
# MCS, and the SNR in dB at which one layer needs one antenna.
_FORMATS = [(2, 0), (9, 8), (14, 12), (20, 17), (26, 23)]
_LOW_FORMATS = [
    (3, 0, -6),
    (3, 4, -3),
    (1, 0, -1),
    (1, 2, 0),
    (1, 9, 8),
    (1, 16, 14),
]  # with the table


def field_scenario(index):
    """Without receivers. It depends on OFDMSIM_SEED and the index alone."""
    random = generator(1000 + index)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def within(low, high):
        return round(float(random.uniform(low, high)), 3)

    rx, prbs, (mcs, needed_db) = pick(1, 2, 2, 4, 4, 8), pick(2, 4, 6, 12), pick(*_FORMATS)
    layers, dmrs = pick(1, 1, min(rx, 2)), {"additional_position": pick(1, 2, 3)}
    scenario = {
        "seed": int(random.integers(2**31)),
        "snr_db": round(
            needed_db + 4 * (layers - 1) - 3 * (rx.bit_length() - 1) + within(0, 10), 1
        ),
        "nr": {"spacing_khz": 30, "prbs": prbs, "layers": layers, "mcs": mcs, "dmrs": dmrs},
        "antennas": {"rx": rx},
    }
    doppler = pick(within(0, 0.01), within(0, 0.05), within(0, 0.12))
    scenario["channel"] = pick(
        {"profile": pick("tdla30", "tdlb100", "tdlc300"), "fdT": doppler},
        {"profile": "tdl_d", "delay_spread_ns": 100, "fdT": doppler},
        {"profile": pick("cdl_a", "cdl_c", "cdl_d"), "delay_spread_ns": 200, "fdT": doppler},
        {"file": str(ROOT / "configs/cutting.npz"), "normalise": "trial"},
    )
    if "file" in scenario["channel"]:  # it has one layer and two antennas
        scenario["nr"]["layers"], scenario["antennas"]["rx"] = layers, rx = 1, 2
    if offset := pick(None, {"value": within(-0.3, 0.3)}, {"value": within(-0.05, 0.05)}):
        scenario["cfo"] = offset

    first = int(random.integers(prbs))
    interferers = [
        {"kind": "ofdm", "inr_db": within(0, 25)},
        {"kind": "ofdm", "inr_db": within(0, 20), "channel": _FADING},
        {"kind": "ofdm", "inr_db": within(5, 30), "channel": _FADING, "prbs": [first, first]},
        {"kind": "ofdm", "inr_db": within(5, 20), "symbols": [pick(0, 3, 5), pick(6, 9)]},
        {"kind": "tone", "sir_db": within(-5, 20), "frequency_hz": within(-1, 1) * 180e3 * prbs},
        {"kind": "impulses", "sir_db": within(-30, -10), "share": pick(0.002, 0.01)},
    ]
    if count := pick(0, 1, 1, 1, 2):
        scenario["interferers"] = {label: pick(*interferers) for label in "ab"[:count]}
    radio = pick(
        None,
        None,
        {"tx": {"amplifier": {"backoff_db": within(4, 9)}}},
        {"rx": {"iq": {"gain_db": 0.5, "phase_deg": 3}, "dc_db": within(-20, -6)}},
        {"rx": {"adc": {"bits": pick(4, 6)}}, "clock_ppm": 20},
        {"rx": {pick("gains_db", "noise_db"): [within(5, 15)] + [0] * (rx - 1)}},
    )
    if radio:
        scenario["radio"] = radio
    if rx >= 4 and layers == 1 and pick(True, False, False):
        other = {"nr": {"rnti": 2, "dmrs": {"ports": [pick(1, 2)]}}, "power_db": within(-3, 3)}
        scenario["users"] = {"each": {"a": {}, "b": other}}
    return scenario


def small_scenario(index):
    """Little evidence: 1 to 4 PRBs, mini-slots, few DM-RS, and mostly the lowest code rates."""
    random = generator(2000 + index)
    while True:
        with suppress(InputError):  # the block does not fit
            point(scenario := _small(random))
            return scenario


def _small(random):
    def pick(*choices):
        return choices[random.integers(len(choices))]

    def within(low, high):
        return round(float(random.uniform(low, high)), 3)

    rx, prbs = pick(1, 2, 2, 4, 4, 8), pick(1, 1, 2, 3, 4)
    layers, (table, mcs, needed_db) = pick(1, 1, 1, min(rx, 2)), pick(*_LOW_FORMATS)
    nr = {"spacing_khz": pick(15, 30), "prbs": prbs, "layers": layers, "mcs": mcs}
    nr |= {"mcs_table": table, "dmrs": {"type": pick(1, 2), "additional_position": pick(0, 1, 3)}}
    if symbols := pick(None, None, 2, 4, 7):
        nr |= {"mapping": "b", "symbols": symbols, "dmrs": {"type": nr["dmrs"]["type"]}}
    snr_db = needed_db + 4 * (layers - 1) - 3 * (rx.bit_length() - 1) + within(0, 10)
    scenario = {"seed": int(random.integers(2**31)), "snr_db": round(snr_db, 1), "nr": nr}
    scenario["antennas"] = {"rx": rx}
    scenario["channel"] = pick(
        {"profile": pick("tdla30", "tdlb100", "tdlc300")},
        {"profile": pick("tdla30", "tdlb100", "tdlc300"), "correlation": pick("low", "medium")},
        {"profile": pick("tdl_d", "cdl_c"), "delay_spread_ns": 100},
    ) | {"fdT": pick(within(0, 0.01), within(0, 0.03), within(0, 0.1))}
    if offset := pick(None, {"value": within(-0.3, 0.3)}, {"value": within(-0.03, 0.03)}):
        scenario["cfo"] = offset
    if random.random() < 0.25:
        cell = {"kind": "ofdm", "inr_db": within(0, 15)}
        scenario["interferers"] = {"a": cell | pick({}, {"channel": _FADING})}
    return scenario


def deployed_scenario(index):
    """A small scenario with downlink beams, PT-RS under phase noise, or repetitions."""
    random = generator(3000 + index)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    while True:
        scenario = _small(random)
        nr = scenario["nr"]
        if index % 3 == 0:
            precoding = {"kind": pick("svd", "cycling"), "bundle_prbs": pick(2, 2, 4, "wideband")}
            nr |= {"link": "down", "prbs": pick(3, 4, 8), "antenna_ports": pick(4, 8)}
            nr["precoding"], scenario["snr_db"] = precoding, scenario["snr_db"] - 3
        elif index % 3 == 1:
            nr |= {"prbs": pick(2, 4, 12), "ptrs": {"time_density": pick(1, 2, 4)}}
            scenario["cfo"] = scenario.get("cfo", {}) | {"linewidth_hz": pick(0, 30, 150)}
        else:
            nr["repetitions"], scenario["snr_db"] = 2, scenario["snr_db"] - 3
            nr["dmrs"]["bundling"] = "symbols" not in nr and pick(False, True, True)
        with suppress(InputError):
            point(scenario)
            return scenario
