"""The keys that nothing in a scenario reads, at any point of its sweep (docs/assume.md).

A key is unread where the part that would read it is absent. How a method uses what it reads is not
restated here: a false warning is worse than a missing one.
"""

from collections.abc import Iterator, Sequence

from ofdmsim.channel.clusters import Clusters
from ofdmsim.channel.model import Model
from ofdmsim.errors import Key
from ofdmsim.receiver.assume import Assume
from ofdmsim.receiver.cfo_correction import shift_is_correctable
from ofdmsim.receiver.receiver import Receiver
from ofdmsim.receiver.rounds import DECODER_ROUNDS
from ofdmsim.scenario.documents import value_at
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.scenes import transmitters

Rules = Iterator[tuple[Key, object, str]]  # a key, whether it is unread here, and why
_STILL, _UNAIMED = "the maximum Doppler frequency is 0", "the base station has no direction"


def unread_keys(points: Sequence[Point]) -> Iterator[tuple[Key, str]]:
    """Each with its warning. A value that equals its default does not count as given."""
    reasons: dict[Key, str] = {}
    read: set[Key] = set()
    for point in points:
        given = point.settings.model_dump(exclude_defaults=True)
        for key, unread, reason in (*_of_link(point, given), *_of_receivers(point)):
            if not unread:
                read.add(key)
            elif value_at(given, key) is not None:
                reasons.setdefault(key, f"has no effect: {reason}")
    return ((key, reason) for key, reason in reasons.items() if key not in read)


def _of_link(point: Point, given: object) -> Rules:
    settings, no_cdl = point.settings, "no channel has a CDL profile"
    rx, tx = settings.antennas.arrays(point.source.waveform.user_tx)
    for name, array in (("rx_array", rx), ("tx_array", tx)):
        yield ("antennas", name, "spacing"), array.rows * array.columns == 1, "there is one place"
    station = tx if settings.is_downlink else rx
    unaimed = station.columns == 1 and station.pattern == "isotropic"
    for place, source in transmitters(point.scene):
        fading = source.multipath.fading
        plain, still = not isinstance(fading, Clusters), not fading.doppler
        single = source.rx == source.at_antennas.waveform.user_tx == 1
        yield ("antennas", "rx_array"), plain, f"{no_cdl}, and antennas.rx gives the count"
        if place[0] != "interferers":
            yield ("antennas", "tx_array"), plain, f"{no_cdl}, and antennas.tx gives the count"
        for at in (place, ("channel",)):  # the top level may lend its keys to any transmitter
            yield (*at, "direction_deg"), plain or still, no_cdl if plain else _STILL
            yield (*at, "bearing_deg"), plain or unaimed, no_cdl if plain else _UNAIMED
            yield (*at, "profile", "dopplers_hz"), still, _STILL
            spectra = (*at, "profile", "doppler_spectra")
            yield spectra, still and "line" not in (value_at(given, spectra) or ()), _STILL
            yield (*at, "correlation"), single, "each end has one antenna"
    for nr in (own.nr for own in point.users.values() if own.nr):
        yield (
            ("nr", "harq_gap_slots"),
            nr.transmissions == 1 and not settings.drive,
            "no block is sent again",
        )
        yield ("nr", "dmrs", "bundling"), (nr.repetitions or 1) == 1, "there are no repetitions"
        for key in (("nr", "pi2_bpsk"), ("nr", "dmrs", "hopping")):
            yield key, not nr.transform_precoding, "nr.transform_precoding is off"


def _of_receivers(point: Point) -> Rules:
    for label, each in point.receivers_by_source.items():
        for receiver, model in zip(each, point.models, strict=True):
            for key, unread, reason in _of_receiver(receiver, model, point):
                yield ("receivers", label, *key), unread and not receiver.has_plug_in, reason


def _of_receiver(receiver: Receiver, model: Model, point: Point) -> Rules:
    estimator, settings = receiver.estimator, receiver.settings
    no_offset = model.oscillator.sharing == "none" and not shift_is_correctable(model, Assume())
    told, none = "cfo" in estimator.secrets(), "there is no frequency offset"
    yield ("cfo_correction",), told or no_offset, "it is told the offset" if told else none
    # One that learns the statistics searches anyway, and a trace may show a search.
    yield ("cfo_range",), no_offset and estimator.needs_statistics() and not point.traces, none
    undecoded = receiver.detector is None and receiver.decoder_rounds != DECODER_ROUNDS
    yield ("decoder_rounds",), undecoded, "nothing is decoded without a detector"
    # A CFO correction reads every belief, and a detector outside the estimator reads the noise.
    learns = not (estimator.needs_statistics() or settings.get("cfo_correction"))
    detects_apart = receiver.detector and (receiver.data_aided or len(point.users) > 1)
    remedy = "set statistics: known to tell it"
    said = f"estimator '{settings['estimator']}' learns the statistics; {remedy}"
    for name in Assume.model_fields:
        yield ("assume", name), learns and (name.startswith("fdT") or not detects_apart), said
