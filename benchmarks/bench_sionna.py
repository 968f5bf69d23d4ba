"""Against Sionna at fdT 0.1, 2x2, without CFO. Error rates are taken on Sionna's own samples."""

from collections.abc import Iterator

import numpy as np

from benchmarks.measuring import Pipeline, Row, laps, median_row, ratios
from benchmarks.peer import Peer, as_windowed, filter_taps, sionna, table
from ofdmsim.numerics.arrays import RealArray
from ofdmsim.results.intervals import summarise

UNCODED = {
    "ebn0_db": 20,
    "antennas": {"tx": 2, "rx": 2},
    "frame": {"symbols": 14, "pilot_spacing": 4},
    "channel": {"profile": "tdl_a", "delay_spread_ns": 300, "fdT": 0.1},
}
PUSCH = {
    "snr_db": 17,
    "nr": {"prbs": 25, "layers": 2, "mcs": 16, "dmrs": {"additional_position": 2}},
    "antennas": {"rx": 2},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "fdT": 0.1},
}
TURBO = {"estimator": "turbo"}
WIENER = {"estimator": "benchmarks.peer:FilteredWiener", "detector": "ml"}
FRAMES, SLOTS, RESAMPLINGS = 400, 20, 2000


def measure() -> Iterator[Row]:
    with sionna() as peer:
        if peer:
            yield from uncoded_speed(peer)
            yield from allocator_gain(peer)
            yield from uncoded_errors(peer)
            yield from block_errors(peer)


def uncoded_speed(peer: Peer) -> Iterator[Row]:
    names = ("LS, LMMSE", "LMMSE, ML")
    batches, runners = zip(
        *(peer.at_best_batch("uncoded", name, (1, 2, 4, 8, 16)) for name in names), strict=True
    )
    *frames, ours = laps([*runners, Pipeline(UNCODED)], rounds=15)
    theirs = [[speed * UNCODED["frame"]["symbols"] for speed in own] for own in frames]
    for name, batch, speeds in zip(names, batches, theirs, strict=True):
        yield median_row(f"Sionna: {name}, batch {batch}", speeds, "symbols/s")
    yield median_row("soft_ekf", ours, "symbols/s")
    fastest = max(theirs, key=sum)
    yield median_row("soft_ekf / Sionna's fastest", ratios(ours, fastest), at_least=10)


def allocator_gain(peer: Peer) -> Iterator[Row]:
    """What Sionna gains from the allocator settings that it has in every other row."""
    with sionna(keep_memory=False) as stock:
        assert stock
        for link, name, batches in [
            ("pusch", "default", (1, 2, 4)),
            ("pusch", "LMMSE, ML", (1, 2, 4)),
            ("uncoded", "LS, LMMSE", (1, 2, 4, 8, 16)),
            ("code", "boxplus", (1, 4, 16)),
        ]:
            runners = [one.at_best_batch(link, name, batches)[1] for one in (peer, stock)]
            gains = ratios(*laps(runners, rounds=5))
            yield median_row(f"Sionna: {link}, {name}, keeping memory / not", gains)


def uncoded_errors(peer: Peer) -> Iterator[Row]:
    """The brackets are 95% intervals."""
    nominal = as_windowed(UNCODED)
    taps = {"assume": {"profile": table(filter_taps(nominal, 17))}}
    receivers = {
        "lmmse + ml, told the taps' powers": {"estimator": "lmmse", "detector": "ml"} | taps,
        "lmmse + ml, told the covariance": WIENER | {"taps": 17},
        "soft_ekf, told TDL-A": {"estimator": "soft_ekf"},
        "soft_ekf, told the taps' powers": {"estimator": "soft_ekf"} | taps,
        "turbo": TURBO,
    }
    told = {"channel": {"profile": table(nominal), "fdT": 0.1}, "receivers": receivers}
    theirs, ours = peer.on_its_samples("uncoded", UNCODED | told, FRAMES, "ber")
    for name, rates in (theirs | ours).items():
        ber = summarise("ber", rates)
        yield Row(f"its samples, {name}", float(ber.mean), "BER", spread=(ber.low, ber.high))
    best = min(theirs.values(), key=np.mean)
    for name, rates in ours.items():
        gain, spread = paired_ratio(best, rates)
        target = 10 if name == "turbo" else None
        yield Row(f"Sionna's best BER / that of {name}", gain, at_least=target, spread=spread)


def paired_ratio(above: RealArray, below: RealArray) -> tuple[float, tuple[float, float]]:
    """The ratio of two means over the same frames, and its 95% bootstrap interval."""
    picks = np.random.default_rng(0).integers(len(above), size=(RESAMPLINGS, len(above)))
    low, high = np.quantile(above[picks].mean(axis=1) / below[picks].mean(axis=1), [0.025, 0.975])
    return above.mean() / below.mean(), (low, high)


def block_errors(peer: Peer) -> Iterator[Row]:
    """Sionna's transform is as wide as the carrier, and its prefix has 24 samples."""
    narrow = PUSCH | {"ofdm": {"subcarriers": 300}}
    channel = {"profile": table(as_windowed(narrow)), "fdT": 0.1}
    receivers = {"turbo": TURBO, "lmmse + ml, told the covariance": WIENER | {"taps": 25}}
    for snr_db in (17, 30):
        told = narrow | {"snr_db": snr_db, "channel": channel, "receivers": receivers}
        theirs, ours = peer.on_its_samples("pusch", told, SLOTS, "bler")
        for name, lost in (theirs | ours).items():
            yield Row(f"its PUSCH at {snr_db} dB, {name}", lost.sum(), f"of {SLOTS} slots lost")
