"""What a spread waveform costs beside OFDM, and how that grows with the band."""

from collections.abc import Iterator

from benchmarks.bench_sionna import PUSCH
from benchmarks.measuring import Pipeline, Row, laps, median_row, peak_megabytes, ratios
from ofdmsim.link.spreading import SPREADINGS

WIDE = {"nr.spacing_khz": 30, "nr.prbs": 273}


def measure() -> Iterator[Row]:
    for name in ("lmmse", "perfect", "turbo"):
        link = PUSCH | {"receivers": {name: {}}, "metrics": ["bler"]}
        runners = [Pipeline(link, {"ofdm.spreading": kind}) for kind in ("none", *SPREADINGS)]
        plain, *spread = laps(runners, rounds=5)
        for kind, own in zip(SPREADINGS, spread, strict=True):
            yield median_row(f"{name}: time with {kind} / OFDM", ratios(plain, own), at_most=3)
        otfs = {"ofdm.spreading": "otfs", "nr.spacing_khz": 30}
        narrow, wide = laps([Pipeline(link, otfs), Pipeline(link, otfs | WIDE)], rounds=3)
        yield median_row(f"{name}: otfs, time for 273 PRBs / 25", ratios(narrow, wide), at_most=14)
        memory = peak_megabytes(link, otfs | WIDE | {"trials": 1})
        yield Row(f"{name}: otfs, 273 PRBs", memory, "MB", at_most=1000)
