"""The decoder and whole NR slots: beside Sionna, on the widest carrier, and on two workers."""

import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import ofdmsim
from benchmarks.bench_sionna import PUSCH, TURBO
from benchmarks.bench_speed import RELEASE
from benchmarks.measuring import Pipeline, Row, laps, median_row, peak_megabytes, ratios
from benchmarks.peer import Peer, sionna
from benchmarks.release import release

LINEAR = {"estimator": "lmmse", "detector": "lmmse", "decoder_rounds": 1}
WIDE = {"nr.spacing_khz": 30}
FOUR_LAYERS = WIDE | {"nr.layers": 4, "antennas.rx": 4, "channel.fdT": 0.02, "snr_db": 24}
BLOCK_MEGABITS = 8448e-6
DECODED_BLOCKS = 1000
_DECODING = """
import dataclasses, fractions, functools, numpy as np
chain = internal("chain_at_rate")(0.66, 6336, 2, 1)
code = internal("segment")(8424, fractions.Fraction(2, 3))
sizes = dataclasses.replace(getattr(chain, "layout", chain), code=code)  # apart in release 0.3
chain = type(chain)(sizes) if hasattr(chain, "layout") else sizes
BlockDecoder = type(chain.decoder())

@functools.cache
def received():
    generator, found = np.random.default_rng(0), []
    while len(found) < 50:
        coded = chain.encode(generator.integers(2, size=8424, dtype=np.uint8))
        snr = 10 ** generator.uniform(0.35, 0.42)
        llrs = 2 * snr * (1.0 - 2.0 * coded + generator.normal(size=len(coded)) / np.sqrt(snr))
        if [BlockDecoder(sizes, most).decode(llrs).crc_ok for most in (4, 5)] == [False, True]:
            found.append(llrs.astype(np.float32))
    return found

def prepare(count):
    blocks = received() * (count // len(received()))
    return lambda: [BlockDecoder(sizes, 5).decode(llrs).crc_ok for llrs in blocks]
"""


def measure() -> Iterator[Row]:
    with sionna() as peer:
        yield from decoder(peer)
        yield from whole_slots(peer)
    yield from widest("lmmse + lmmse, 4x4", LINEAR, FOUR_LAYERS)
    yield from widest("turbo, 2x2", TURBO, WIDE)
    yield from widest("turbo, 4x4", TURBO, FOUR_LAYERS)
    yield from two_workers()


def decoder(peer: Peer | None) -> Iterator[Row]:
    """Graph 1, lifting size 384, rate 2/3, on blocks that take exactly five iterations."""
    rules = ("boxplus-phi", "boxplus", "minsum") if peer else ()
    best = {rule: peer.at_best_batch("code", rule, (1, 4, 16)) for rule in rules}
    with release(None, _DECODING) as now, release(RELEASE, _DECODING) as earlier:
        if earlier:
            ours, before = laps([partial(s, DECODED_BLOCKS) for s in (now, earlier)], rounds=5)
            yield median_row("decoder / release 0.3's", ratios(before, ours), at_least=1.5)
        runners = [lambda: DECODED_BLOCKS / now(DECODED_BLOCKS), *(r for _, r in best.values())]
        speed, *theirs = laps(runners, rounds=5)
    names = ["decoder", *(f"Sionna's, {rule}, batch {batch}" for rule, (batch, _) in best.items())]
    for name, own in zip(names, [speed, *theirs], strict=True):
        yield median_row(name, [BLOCK_MEGABITS * value for value in own], "Mbit/s")
    if theirs:
        fastest = max(theirs, key=sum)
        yield median_row("decoder / Sionna's fastest", ratios(speed, fastest), at_least=200)


def whole_slots(peer: Peer | None) -> Iterator[Row]:
    for name, receiver, rival in [
        ("lmmse + lmmse", LINEAR, "default"),
        ("turbo", TURBO, "LMMSE, ML"),
    ]:
        runners = [slots_per_second(receiver, {}, least=40)]
        if peer:
            batch, runner = peer.at_best_batch("pusch", rival, (1, 2, 4))
            runners.append(runner)
        ours, *theirs = laps(runners, rounds=5)
        yield median_row(name, ours, "slots/s")
        if theirs:
            yield median_row(f"Sionna: {rival}, batch {batch}", theirs[0], "slots/s")
            yield median_row(f"{name} / Sionna: {rival}", ratios(ours, theirs[0]), at_least=100)


def widest(name: str, receiver: Mapping[str, str], changes: dict[str, Any]) -> Iterator[Row]:
    """273 PRBs are 10.9 times 25."""
    wide = changes | {"nr.prbs": 273}
    runners = [slots_per_second(receiver, changes, 8), slots_per_second(receiver, wide, 1)]
    cost = ratios(*laps(runners, rounds=3))
    yield median_row(f"{name}, time at 273 PRBs / at 25", cost, at_most=20)
    memory = peak_megabytes(PUSCH | {"receivers": {"one": receiver}, "trials": 2}, wide)
    yield Row(f"{name}, memory at 273 PRBs", memory, "MB", at_most=1000)


def two_workers() -> Iterator[Row]:
    """By the wall clock, on a run that takes one worker about ten seconds."""
    trials = round(10 * laps([slots_per_second(TURBO, {}, least=20)], rounds=1)[0][0])
    scenario = ofdmsim.load_scenario(PUSCH | {"receivers": {"one": TURBO}, "trials": trials})

    def speed(jobs: int) -> float:
        start = time.perf_counter()
        ofdmsim.run(scenario, jobs=jobs)
        return 1 / (time.perf_counter() - start)

    gains = ratios(*laps([lambda: speed(2), lambda: speed(1)], rounds=5))
    yield median_row("turbo, two workers / one", gains, at_least=1.8)


def slots_per_second(
    receiver: Mapping[str, str], changes: Mapping[str, Any], least: int
) -> Callable[[], float]:
    """A runner of at least so many new slots: their cost varies with their fading."""
    pipeline = Pipeline(PUSCH | {"receivers": {"one": receiver}}, changes)

    def run() -> float:
        before, start = pipeline.simulated, time.process_time()
        while pipeline.simulated < before + least:
            pipeline()
        return (pipeline.simulated - before) / (time.process_time() - start)

    return run
