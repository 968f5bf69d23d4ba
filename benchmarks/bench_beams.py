"""What a precoded downlink slot costs as the panel grows."""

from collections.abc import Iterator

from benchmarks.measuring import Pipeline, Row, laps, median_row, peak_megabytes, ratios

LINK = {
    "snr_db": 10,
    "metrics": ["bler"],
    "nr": {"link": "down", "spacing_khz": 30, "prbs": 24, "layers": 2, "mcs": 14},
    "antennas": {"rx": 2},
    "channel": {"profile": "cdl_c", "delay_spread_ns": 100, "fdT": 0.002},
}


def measure() -> Iterator[Row]:
    for name in ("lmmse", "turbo"):
        link = LINK | {"receivers": {name: {}}}
        few, many = ({"nr.antenna_ports": n, "nr.precoding.kind": "svd"} for n in (4, 32))
        speeds = laps([Pipeline(link, few), Pipeline(link, many)], rounds=3)
        yield median_row(f"{name}: time with 32 ports / 4", ratios(*speeds), at_most=3)
        memory = peak_megabytes(link, many | {"nr.prbs": 273, "trials": 1})
        yield Row(f"{name}: 32 ports, 273 PRBs", memory, "MB", at_most=1000)
