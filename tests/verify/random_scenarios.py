"""Seeded random scenarios, and paired comparisons of two receivers on them.

To look into some scenarios, or into all if no index is given:

    python -m tests.verify.random_scenarios COMPARISON FAMILY [INDEX ...] [--trials 64] [--set K=V]
"""

import argparse
import json
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import yaml

from ofdmsim.campaign.slots import simulate_batch
from ofdmsim.campaign.workers import one_thread
from ofdmsim.link.ofdm import BITS
from ofdmsim.methods.turbo.model import has_aliases
from ofdmsim.methods.turbo.tuning import Tuning
from tests.setups import generator, point
from tests.verify import field_scenarios
from tests.verify.field_scenarios import field_scenario, small_scenario
from tests.verify.sign_flips import LOOKS, examine

COUNT = 200
FALSE_ALARMS = 0.01  # the chance that a whole map of equal receivers shows a loss
_BATCH = LOOKS[0]
_MOST_BITS = 8  # on a subcarrier, so that `ml` stays cheap
_PROFILES = [
    *({"profile": name} for name in ("flat", "epa", "eva", "etu", "gsm_tu6", "itu_veh_a")),
    {"profile": "tdl_a", "delay_spread_ns": 100},
    {"profile": "tdl_c", "delay_spread_ns": 300},
]


@dataclass(frozen=True)
class Comparison:
    """`ours` must not exceed `allowance` times `rival` in any of the metrics."""

    ours: dict
    rival: dict
    metrics: tuple = ("ber", "mse_channel")
    allowance: float = 1.0


_LEARNT, _KNOWN = {"estimator": "turbo"}, {"estimator": "turbo", "statistics": "known"}
_LMMSE = {"estimator": "lmmse", "detector": "soft_ic"}  # with IRC wherever there is interference
COMPARISONS = {
    "soft_ekf": Comparison({"estimator": "soft_ekf"}, {"estimator": "kalman", "detector": "ml"}),
    "learnt": Comparison(_LEARNT, _LMMSE, ("errors",)),
    "known": Comparison(_KNOWN, _LMMSE, ("errors",)),
    "channel": Comparison(_KNOWN, _LMMSE, ("mse_channel",)),
    "telling": Comparison(_KNOWN, _LEARNT, ("errors",)),
    "learning": Comparison(_LEARNT, _KNOWN, ("errors",), 1.2),
}


def random_scenario(index, is_short=False):
    """A small scenario without receivers. It depends on OFDMSIM_SEED and the index alone.

    `is_short` gives four transmit antennas or more the smallest frame.
    """
    random = generator(index)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    tx, users = pick(1, 1, 1, 2, 2, 4), pick(1, 1, 1, 2, 3)
    modulation = pick(*(name for name, bits in BITS.items() if bits * tx <= _MOST_BITS))
    size, symbols, training = pick(64, 64, 128), pick(8, 14, 24), pick(0, 0, 1, 2)
    size, symbols = (64, 8) if is_short and tx * users >= 4 else (size, symbols)
    frame = {
        "symbols": symbols,
        "training_symbols": training,
        "pilot_spacing": pick(3, 4, 6, 8, 16),
    }
    layout = pick("comb", "comb", "comb", "shifted", "some symbols")
    if layout == "shifted":
        frame["pilot_shift"] = pick(1, 2)
    elif layout == "some symbols":
        frame |= {"pilot_symbols": list(range(2, symbols, pick(3, 4))), "pilot_spacing": pick(1, 2)}
    doppler = pick(0, 0.3 * 10 ** random.uniform(-2.5, 0), *random.uniform(0, [0.1, 0.3]))
    offset = pick(None, {"value": round(random.uniform(-0.4, 0.4), 3)}, {"max": pick(0.05, 0.3)})
    scenario = {
        "seed": int(random.integers(2**31)),
        "snr_db": round(random.uniform(-5, 50), 1),
        "ofdm": {"subcarriers": size, "cyclic_prefix": 16, "modulation": modulation},
        "antennas": {"tx": tx, "rx": max(1, pick(tx // 2, tx, tx, min(2 * tx, 4)))},
        "users": {"count": users, "assignment": pick("random", "interleaved", "contiguous")},
        "frame": frame,
        "channel": pick(*_PROFILES) | {"fdT": round(float(doppler), 4)},
    }
    if offset:
        scenario["cfo"] = offset | {"phase": pick("continuous", "continuous", "per_symbol")}
    return scenario


# On their longer frames, `turbo` would take three quarters of the map's time.
FAMILIES = {"uncoded": partial(random_scenario, is_short=True)}
FAMILIES |= {"cell": field_scenario, "small": small_scenario}
FAMILIES["deployed"] = field_scenarios.deployed_scenario
COUNTS = dict.fromkeys(FAMILIES, field_scenarios.COUNT) | {"uncoded": COUNT}
FALSE_ALARMS_EACH = FALSE_ALARMS / (4 * COUNT + 3 * sum(COUNTS.values()))


@cache
def _batch(given):
    """Comparisons that share a receiver run it once."""
    scenario, receiver, changes, start = json.loads(given)
    setup = point(scenario | {"receivers": {"it": receiver}}, changes)
    with one_thread():
        scores = simulate_batch(setup, range(start, start + _BATCH), ["it"])["it"]
    values = {name: score.values for name, score in scores.items()}
    return values | {"errors": values["bler"] if "bler" in values else values["ber"]}


def figures(scenario, receiver, metric, trials, changes=None):
    """A receiver's metric in each of the first so many trials."""
    batches = (json.dumps([scenario, receiver, changes, at]) for at in range(0, trials, _BATCH))
    return np.concatenate([_batch(given)[metric] for given in batches])[:trials]


def compare(comparison, scenario, least=0, changes=None, handicap_db=0):
    """Run both receivers on the same frames: an outcome for each metric.

    The rival has `handicap_db` less SNR.
    """
    lower = scenario | {"snr_db": scenario["snr_db"] - handicap_db}

    def measure(trials):
        sides = (scenario, comparison.ours), (lower, comparison.rival)
        return {
            metric: [figures(*side, metric, trials, changes) for side in sides]
            for metric in comparison.metrics
        }

    return examine(measure, comparison.allowance, FALSE_ALARMS_EACH, least)


def turbos_losses(family, index):
    """What `turbo` loses in one scenario.

    `lmmse` is told the statistics. Where they come from a few hundred elements, without a code or
    on up to two PRBs, learning them may cost half a dB against it.
    """
    scenario = FAMILIES[family](index)
    outcomes = {
        name: compare(COMPARISONS[name], scenario) for name in ("learnt", "known", "telling")
    }
    if family == "uncoded":
        outcomes["channel"] = compare(COMPARISONS["channel"], scenario)
    if family == "uncoded" and has_enough_pilots(scenario):
        outcomes["learning"] = compare(COMPARISONS["learning"], scenario)
    if outcomes["learnt"][0].lost and scenario.get("nr", {"prbs": 0})["prbs"] <= 2:
        print(f"learnt {family} {index} trails: {outcomes['learnt'][0]}")
        outcomes["learnt"] = compare(COMPARISONS["learnt"], scenario, handicap_db=0.5)
    return [
        f"{name} {family} {index}: {outcome} in {describe(scenario)}"
        for name, own in outcomes.items()
        for outcome in own
        if outcome.lost
    ]


def has_enough_pilots(scenario):
    """To tell apart all delays within 1.75 prefixes. Learning must then cost next to nothing."""
    model = point(scenario | {"receivers": {"turbo": {}}}).model
    return model.waveform.user_tx <= model.rx and not has_aliases(model.waveform, 1.75, Tuning())


def describe(scenario):
    return yaml.safe_dump(scenario, default_flow_style=True, sort_keys=False, width=999).strip()


def main():
    parser = argparse.ArgumentParser(description="Prints the means, as ours / rival.")
    parser.add_argument("comparison", choices=COMPARISONS)
    parser.add_argument("family", choices=FAMILIES)
    parser.add_argument("indices", nargs="*", type=int)
    parser.add_argument("--trials", type=int, default=LOOKS[0], choices=LOOKS, help="the least")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    changes = {k: yaml.safe_load(v) for k, _, v in (one.partition("=") for one in options.set)}
    for index in options.indices or range(COUNTS[options.family]):
        scenario = FAMILIES[options.family](index)
        outcomes = compare(COMPARISONS[options.comparison], scenario, options.trials, changes)
        if options.indices or any(
            outcome.trials > options.trials or outcome.lost for outcome in outcomes
        ):
            print(index, *outcomes, f"\n    {describe(scenario)}", sep="  ", flush=True)


if __name__ == "__main__":
    main()
