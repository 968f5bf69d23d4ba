"""What several users, an interferer and real radios cost."""

from collections.abc import Iterator
from typing import Any

from benchmarks.measuring import Pipeline, Row, peak_megabytes, race

CARRIER = {
    "trials": 2,
    "snr_db": 15,
    "nr": {"spacing_khz": 30, "carrier_prbs": 51, "prbs": 12, "mcs": 14},
    "antennas": {"rx": 4},
    "channel": {"profile": "tdl_c", "delay_spread_ns": 300, "doppler_hz": 400},
    "receivers": {"lmmse": {"detector": "lmmse", "decoder_rounds": 1}},
}
NEIGHBOUR = {"interferers.x": {"kind": "ofdm", "inr_db": 10, "channel": CARRIER["channel"]}}
RADIOS = {"radio": {"tx": {"amplifier": {"backoff_db": 6}}, "rx": {"adc": {"bits": 8}}}}


def side_by_side(count: int) -> dict[str, Any]:
    return {"users.each": {str(u): {"nr": {"first_prb": 12 * u}} for u in range(count)}}


def measure() -> Iterator[Row]:
    for name in ("lmmse", "turbo"):
        link = CARRIER | {"receivers": {name: {}}}
        one, four = race([Pipeline(link), Pipeline(link, side_by_side(4))], rounds=3)
        yield Row(f"{name}, four users side by side / four alone", one / four / 4, at_most=1.3)
    clean, *others = race([Pipeline(CARRIER, c) for c in ({}, NEIGHBOUR, RADIOS)], rounds=3)
    for what, speed in zip(("a neighbour and IRC", "real radios"), others, strict=True):
        yield Row(f"lmmse, cost with {what} / without", clean / speed)

    ports = {str(u): {"nr": {"dmrs": {"ports": [u]}}} for u in range(8)}
    eight = {"users.each": ports, "antennas.rx": 16, "nr.prbs": 51, "nr.dmrs.length": 2}
    for name in ("lmmse", "perfect"):
        memory = peak_megabytes(
            CARRIER | {"receivers": {name: {}}}, eight | NEIGHBOUR | {"trials": 4}
        )
        yield Row(
            f"{name}, 8 users on 51 PRBs, 16 antennas, a neighbour", memory, "MB", at_most=1000
        )
