"""Against Sionna at fdT 0.1, 2x2, without CFO. Error rates are taken on Sionna's own samples."""

from collections.abc import Iterator

from benchmarks.measuring import Pipeline, Row, laps, median_row, ratios
from benchmarks.peer import Peer, as_windowed, filter_taps, sionna, table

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
FRAMES, SLOTS = 200, 20


def measure() -> Iterator[Row]:
    with sionna() as peer:
        if peer:
            yield from uncoded_speed(peer)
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


def uncoded_errors(peer: Peer) -> Iterator[Row]:
    nominal = as_windowed(UNCODED)
    taps = {"profile": table(filter_taps(nominal, 17))}
    receivers = {
        "soft_ekf": {},
        "soft_ekf, told the 17 taps": {"estimator": "soft_ekf", "assume": taps},
        "turbo": TURBO,
    }
    told = {"channel": {"profile": table(nominal), "fdT": 0.1}, "receivers": receivers}
    theirs, results = peer.on_its_samples("uncoded", UNCODED | told, FRAMES)
    ours = dict(zip(results.receivers, results["ber"].tolist(), strict=True))
    for name, ber in ({f"Sionna: {name}": ber for name, ber in theirs.items()} | ours).items():
        yield Row(f"its samples, {name}", FRAMES, "frames", ber=ber)
    gain = min(theirs.values()) / ours["turbo"] if ours["turbo"] else float("inf")
    yield Row("its samples, Sionna's best BER / turbo's", gain, at_least=10)


def block_errors(peer: Peer) -> Iterator[Row]:
    """Sionna's transform is as wide as the carrier, and its prefix has 24 samples."""
    narrow = PUSCH | {"ofdm": {"subcarriers": 300}}
    taps = table(filter_taps(as_windowed(narrow), 22))
    receivers = {"turbo": TURBO, "lmmse + ml": {"estimator": "lmmse", "detector": "ml"}}
    told = narrow | {"channel": {"profile": taps, "fdT": 0.1}, "receivers": receivers}
    for snr_db in (17, 30):
        theirs, results = peer.on_its_samples("pusch", told | {"snr_db": snr_db}, SLOTS)
        rates = {f"Sionna: {name}": bler for name, bler in theirs.items()}
        rates |= dict(zip(results.receivers, results["bler"].tolist(), strict=True))
        for name, bler in rates.items():
            yield Row(f"its PUSCH at {snr_db} dB, {name}", bler * SLOTS, f"of {SLOTS} slots lost")
