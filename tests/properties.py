"""What must hold in any scenario, and small random ones that combine the features.

python -m tests.properties 17      checks one scenario by its index
"""

import sys
import warnings

import numpy as np

import ofdmsim
from ofdmsim.campaign.slots import simulate_batch
from tests.setups import generator, point

# NR, Wi-Fi and coded links, each spreading, and a drive: `make test` checks these.
QUICK = (1, 3, 5, 6, 7, 9)
FIRST_TRIALS, MOST_TRIALS = 4, 256
NEGLIGIBLE = [
    {"interferers.faint": {"kind": "ofdm", "inr_db": -80}},
    {"interferers.faint": {"kind": "tone", "inr_db": -80, "frequency_hz": 2e4}},
    {"interferers.faint": {"kind": "impulses", "inr_db": -80, "share": 0.05}},
    {"radio.tx.iq": {"gain_db": 1e-6}, "radio.rx.iq": {"phase_deg": 1e-6}},
    {"radio.clock_ppm": 1e-6},
    {"radio.rx.gains_db": "each"},
    {"radio.rx.noise_db": "each"},
]


def random_link(index):
    """A scenario that loads. Draws that the product refuses are replaced."""
    for attempt in range(50):
        link = _draw(generator(index, attempt))
        try:
            _point(link)
        except ofdmsim.InputError:
            continue
        return link
    raise AssertionError(f"no valid scenario for index {index}")


def _draw(random):
    def pick(*choices):
        return choices[random.integers(len(choices))]

    def sometimes(chance, **section):
        return section if random.random() < chance else {}

    rx, streams = pick((1, 1), (2, 1), (2, 2), (4, 1), (4, 2))
    channel = pick(
        {"profile": "tdl_c", "delay_spread_ns": 300},
        {"profile": "tdl_d", "delay_spread_ns": 50},
        {"profile": "epa"},
        {"fading": "train", "track": pick("tunnel", "sfn"), "speed_kmh": 350, "doppler_hz": 900},
    )
    if "profile" in channel:
        channel |= {"fdT": pick(0.002, 0.02, 0.08)} | sometimes(0.3, correlation="medium")
    link = {"snr_db": int(random.integers(2, 25)), "metrics": ["ber", "bler", "mse_channel"]}
    link |= {"channel": channel | sometimes(0.2, timing_offset_samples=2), "antennas": {"rx": rx}}
    link |= sometimes(0.5, cfo=pick({"value": 0.05}, {"value": -0.2}, {"max": 0.1}))
    link |= {"ofdm": sometimes(0.25, spreading=pick("dft", "otfs", "afdm"))}
    if (kind := pick("uncoded", "code", "nr", "nr", "cell", "cell", "wifi")) == "wifi":
        link |= {"wifi": {"bytes": 40, "mcs": pick(0, 2, 4)}, "ofdm": {}}
    elif kind in ("uncoded", "code"):
        link["ofdm"] |= {"subcarriers": 32, "cyclic_prefix": 8, "modulation": pick("qpsk", "16qam")}
        link |= {"frame": {"symbols": 8, "training_symbols": pick(0, 2), "pilot_spacing": 2}}
        link |= {"antennas": {"rx": rx, "tx": streams}} | sometimes(
            kind == "code", code={"rate": 0.5}
        )
    else:
        link["nr"] = {"spacing_khz": 30, "prbs": 2, "mcs": pick(2, 9, 16), "layers": streams}
        link["nr"] |= {"dmrs": {"additional_position": 2}} | sometimes(0.3, transmissions=2)
        link["nr"] |= sometimes(0.3 * (kind == "nr"), link="down")
    if kind == "cell":
        beside = {"nr": {"rnti": 2, "first_prb": 2}, "power_db": pick(0, 10)}
        beside |= sometimes(0.5, cfo={"value": 0.1})
        on_top = {"nr": {"rnti": 3, "layers": 1, "mcs": 4, "dmrs": {"ports": [2]}}}
        others = pick({"beside": beside}, {"top": on_top}, {"top": on_top, "beside": beside})
        link["users"] = {"each": {"own": {}} | (others if rx > streams else {"beside": beside})}
    interferers = sometimes(0.25, cell={"kind": "ofdm", "sir_db": 10})
    interferers |= sometimes(0.2, tone={"kind": "tone", "sir_db": 10, "frequency_hz": -1e5})
    interferers |= sometimes(0.2, sparks={"kind": "impulses", "sir_db": 0, "share": 0.01})
    if kind == "nr" and random.random() < 0.3:
        link["nr"]["carrier_prbs"] = 4
        interferers["adjacent"] = {"kind": "ofdm", "sir_db": -6, "prbs": [2, 3]}
    link |= {"interferers": interferers} if interferers else {}
    link |= sometimes(0.2, radio={"tx": {"amplifier": {"backoff_db": 7}}})
    if kind == "nr" and link["nr"].get("link") == "down":
        precoding = {"kind": pick("svd", "cycling"), "bundle_prbs": "wideband"}
        link["nr"] |= sometimes(0.7, antenna_ports=4, precoding=precoding)
    elif kind == "nr":
        link["nr"] |= sometimes(0.3, ptrs={"time_density": 2}) | sometimes(0.3, repetitions=2)
        link |= sometimes(0.2, drive={"slots": 3, "warmup_slots": 1})
    names = ["perfect", "lmmse", "ls"] + ["soft_ekf"] * ("spreading" not in link["ofdm"])
    return link | {"receivers": {name: {"detector": "soft_ic"} for name in names}}


def _point(link, changes=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ofdmsim.InputWarning)
        return point(link, changes)


def _scores(link, changes=None, names=None, trials=FIRST_TRIALS):
    setup = _point(link, changes)
    return simulate_batch(setup, range(trials), names or setup.names)


def _reversed(section):
    return dict(reversed(section.items()))


def check_independence(link):
    """Of the other receivers, and of the order of all that has a label."""
    link = link | {"receivers": link["receivers"] | {"turbo": {"decoder_rounds": None}}}
    together, turned = _scores(link, trials=1), link | {"receivers": _reversed(link["receivers"])}
    if "users" in link:
        turned["users"] = {"each": _reversed(link["users"]["each"])}
    if "interferers" in link:
        turned["interferers"] = _reversed(link["interferers"])
    alone = link | {"receivers": {"lmmse": link["receivers"]["lmmse"]}}
    for other in (turned, alone):
        for name, scores in _scores(other, trials=1).items():
            assert scores.keys() == together[name].keys()
            for metric, trace in scores.items():
                expected = together[name][metric].values
                np.testing.assert_array_equal(trace.values, expected, f"{name} {metric}")


def check_negligible_impairment(link, index):
    """Rounding may move a few decisions, and with them a tracker's later ones."""
    each = [1e-6 * antenna for antenna in range(1, link["antennas"]["rx"] + 1)]
    changes = {
        k: each if v == "each" else v for k, v in NEGLIGIBLE[index % len(NEGLIGIBLE)].items()
    }
    before = _scores(link)
    for name, scores in _scores(link, changes).items():
        was, now = before[name]["bit_errors"].values, scores["bit_errors"].values
        assert np.median(abs(now - was) - 0.01 * was) <= 1, (name, changes, was, now)


def check_the_genie_is_best(link):
    for name in link["receivers"].keys() - {"perfect"}:
        _require_no_worse((link, "perfect"), (link, name))


def check_more_snr_is_no_worse(link):
    low, high, highest = (link | {"snr_db": link["snr_db"] + more} for more in (0, 15, 45))
    for name in link["receivers"]:
        _require_no_worse((high, name), (low, name))
        _require_no_worse((highest, name), (high, name))


def _require_no_worse(ours, theirs):
    """Paired on the same trials, which are doubled for as long as `ours` looks worse.

    Worse is a quarter more bit errors, and one more in a trial. It counts at five standard errors.
    """
    trials = FIRST_TRIALS
    while trials <= MOST_TRIALS:
        a, b = (
            _scores(link, None, [name], trials)[name]["bit_errors"].values
            for link, name in (ours, theirs)
        )
        excess = a - 1.25 * b - 1
        if excess.mean() <= 0:
            return
        is_clear = trials >= 32 and excess.mean() > 5 * excess.std(ddof=1) / np.sqrt(trials)
        said = f"{ours[1]} at {ours[0]['snr_db']} dB, and {theirs[1]} at {theirs[0]['snr_db']} dB"
        assert not is_clear, f"{said}: {a.mean():.1f} and {b.mean():.1f} errors a trial"
        trials *= 2


def check_all(index):
    link = random_link(index)
    check_independence(link)
    check_negligible_impairment(link, index)
    check_the_genie_is_best(link)
    check_more_snr_is_no_worse(link)


if __name__ == "__main__":
    print(random_link(int(sys.argv[1])))
    check_all(int(sys.argv[1]))
