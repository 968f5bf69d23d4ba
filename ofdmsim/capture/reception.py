"""From a scenario to the receiver of a recording, and that receiver on each frame that is found.

The recording decides the channel, the noise and the antennas. So the receiver gets an ordinary
`Observation`, whose model holds the statistics that the search measured on that frame.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ofdmsim.campaign.batches import Failure
from ofdmsim.campaign.workers import Recipe, in_order
from ofdmsim.capture.air import Air, Found, Skipped, Soundings
from ofdmsim.capture.recording import Baseband, Recording, basebands
from ofdmsim.capture.simulated import air_of
from ofdmsim.channel.fading import Jakes
from ofdmsim.errors import InputError, ReceiverError, SettingError, suggestion
from ofdmsim.link.ofdm import cfo_ramp, to_subcarriers
from ofdmsim.link.transmitter import transmit
from ofdmsim.methods.registry import ESTIMATORS
from ofdmsim.methods.turbo.receiver import Turbo
from ofdmsim.numerics.arrays import ComplexArray, power
from ofdmsim.numerics.streams import Streams
from ofdmsim.receiver.interface import DivergenceError
from ofdmsim.receiver.plug_ins import named_files
from ofdmsim.receiver.receiver import Receiver, User, receive_users
from ofdmsim.receiver.records import Estimate, Observation, Truth
from ofdmsim.results.provenance import plug_ins_in
from ofdmsim.scenario.documents import split_key, sweep_values, with_swept
from ofdmsim.scenario.loading import Scenario, open_document
from ofdmsim.scenario.point import Point, build_point
from ofdmsim.scenario.schema import STANDARDS, Settings

# The recording decides these. They are replaced by anything that lets a receiver be checked.
_NOT_READ = (
    *("ebn0_db", "frame", "users", "interferers", "radio"),
    *("trials", "find", "metrics", "bounds", "traces", "sweep", "plots"),
)
_OF_RECORDED_USER = ("channel", "cfo", "power_db")
_STAND_INS = {"snr_db": 20, "channel": {"fdT": 0.01}, "cfo": {"value": 0.0}}
_FROM_SIGNAL = ("wifi.mcs", "wifi.bytes")


@dataclass(frozen=True)
class Setup:
    """The part of a scenario that decoding reads: a standard, and one receiver."""

    air: Air
    point: Point
    label: str  # the receiver's
    folder: Path  # the scenario's, where plug-ins are looked for
    files: Sequence[Path] = ()  # the scenario's own, and those that it names

    @property
    def users(self) -> list[str]:
        """The labels of `users.each`, if there are any."""
        return [label for label in self.point.users if label]

    def receiver(self, user: str | None) -> Receiver:
        return self.point.receivers_by_source[self.label][self.users.index(user) if user else 0]

    @property
    def is_wifi(self) -> bool:
        return self.point.settings.wifi is not None


def set_up(
    source: str | Path | Mapping[str, Any] | Scenario,
    overrides: Mapping[str, Any] | None,
    receiver: str | None,
    channels: int,
) -> Setup:
    """`receiver` is a label of the scenario or an estimator; by default, the first usable one."""
    if isinstance(source, Scenario):
        given = source.points[0].resolved() | {"sweep": source.sweep}
        document, folder, files = open_document(given, overrides)[2], source.folder, [*source.files]
    else:
        _, folder, document = open_document(source, overrides)
        files = [*document.files]
    files += set().union(*named_files(document.data, folder).values())
    try:
        data = _for_recording(document.data, channels)
        for label, section in _receivers(document.data.get("receivers"), receiver).items():
            chosen = data | {"receivers": {label: section}}
            point = build_point(_unswept(chosen, document.data.get("sweep"), label), folder)
            built, air = point.receivers[label], air_of(point)
            assert air is not None
            if built.detector and not (built.data_aided or built.estimator.secrets()):
                return Setup(air, point, label, folder, files)
        raise SettingError(
            "needs the truth or has no detector, so it cannot decode a recording; choose another, "
            "as with --receiver turbo",
            *("receivers", label),
        )
    except SettingError as error:
        raise InputError(f"{document.place(error.key)}: {error}") from None


def _for_recording(data: dict[str, Any], channels: int) -> dict[str, Any]:
    """The standard and the receivers; of several NR users, only what each sends."""
    kept = {key: value for key, value in data.items() if key not in _NOT_READ}
    each = users.get("each") if isinstance(users := data.get("users"), dict) else None
    if each and isinstance(each, dict):
        kept["users"] = {"each": (sent := dict(each))}
        for label, own in each.items():
            if isinstance(own, dict):
                sent[label] = {k: v for k, v in own.items() if k not in _OF_RECORDED_USER}
    kept |= {name: {} for name in STANDARDS if kept.get(name, {}) is None}  # a bare `wifi:`
    if all(kept.get(name) is None for name in STANDARDS):
        Settings.parse(kept | _STAND_INS)  # if a key is misspelt, that is the better message
        raise SettingError(f"decoding needs a standard; add {' or '.join(STANDARDS)}")
    return kept | _STAND_INS | {"antennas": {"rx": channels}}


def _receivers(listed: Any, wanted: str | None) -> dict[str, Any]:
    if listed is not None and not isinstance(listed, dict):
        raise SettingError("expected labels, each with its keys", "receivers")
    if wanted is None:
        return listed or {"turbo": {}}
    if listed and wanted in listed:
        return {wanted: listed[wanted]}
    if ":" not in wanted and ESTIMATORS.spelled(wanted) not in ESTIMATORS:
        remedy = suggestion(wanted, [*(listed or ()), *ESTIMATORS.built_in()])
        raise InputError(f"--receiver {wanted}: no such receiver or estimator; {remedy}")
    return {wanted: {"estimator": wanted}}


def _unswept(data: dict[str, Any], sweep: Any, label: str) -> dict[str, Any]:
    """A swept key that matters must have one value."""
    read = (*(f"{name}." for name in (*STANDARDS, "ofdm")), f"receivers.{label}.")
    for name, given in sweep.items() if isinstance(sweep, dict) else ():
        if f"{name}.".startswith(read) and name not in _FROM_SIGNAL:
            first, *others = sweep_values(given)
            if others:
                remedy = f"choose a value, as with --set {name}={first}"
                raise SettingError(f"a recording is decoded one way; {remedy}", "sweep", name)
            data = with_swept(data, split_key(data, name), first)
    return data


BLOCK = 2**18  # samples that are searched at once


@dataclass
class Reading:
    """One way to read a recording."""

    setup: Setup
    recording: Recording
    change: str = ""  # how it differs from the user's settings, for the warning
    basebands: list[Baseband] = field(init=False)

    def __post_init__(self) -> None:
        """Raises `InputError` if the recording's band is too narrow."""
        air, carrier_hz = self.setup.air, self.setup.point.settings.ofdm.carrier_hz
        self.basebands = basebands(self.recording, air.sample_rate_hz, air.edge_hz, carrier_hz)

    def search(
        self, most: int | None = None, reached: Callable[[int], object] = lambda sample: None
    ) -> Iterator[Found | Skipped]:
        """Its frames, with their starts and lengths in the recording's own samples.

        At `most` so many samples of each baseband are searched. `reached` is told the progress.
        """
        for baseband in self.basebands:
            search = self.setup.air.search(baseband)
            for start in range(0, min(baseband.count, most or baseband.count), BLOCK):
                stop = min(start + BLOCK, baseband.count)
                for found in search.find(range(start, stop)):
                    reached(baseband.recorded(found.start))
                    yield _as_recorded(found, baseband) if isinstance(found, Found) else found
                reached(baseband.recorded(stop))


def _as_recorded(found: Found, baseband: Baseband) -> Found:
    start, length = baseband.recorded(found.start), round(found.length * baseband.step)
    sharing = tuple(_as_recorded(other, baseband) for other in found.sharing)
    return replace(found, start=start, length=length, sharing=sharing)


# ---- The receiver

_LEARNT = frozenset(("learnt_snr_db", "learnt_cfo", "learnt_fdT"))
_FAST = 0.05  # below this fdT, a learnt spectrum's width is that of the frame or of phase noise
# The fdT that a receiver assumes is rounded up to one of these, since too much costs less than too
# little. With so few values, what it has cached for one frame serves the next.
_ASSUMED_DOPPLERS = 0.002 * 2 ** (np.arange(15) / 2)


@dataclass(frozen=True)
class DecodedFrame:
    """An 802.11 packet or an NR slot. Samples are the recording's own."""

    start_sample: int  # of the packet's short training, or of the slot
    snr_db: float
    cfo_hz: float
    doppler_hz: float  # the maximum shift; NaN if the frame does not resolve it
    crc_ok: bool
    payload: bytes = field(repr=False)  # a PSDU with its FCS, or a block with its first bit highest
    sample_count: int
    clock_ppm: float  # by how much the recording's clock is fast; NaN if it is not resolved
    mcs: int | None = None  # of a packet
    slot: int | None = None  # the number of a slot within its radio frame
    user: str | None = None  # its label in `users.each`


@dataclass(frozen=True)
class Reception:
    """A frame's report, and what lies behind it."""

    frame: DecodedFrame
    found: Found
    observation: Observation  # without the other users' signals
    scale: float  # from the observation and the estimate to the recording
    estimate: Estimate

    @property
    def residual_cfo(self) -> float:
        """The CFO that the search left in the estimated channel, in cycles per symbol."""
        waveform, left_hz = self.found.format.waveform, self.frame.cfo_hz - self.found.cfo_hz
        return left_hz * waveform.symbol_samples / waveform.sample_rate_hz


Attempt = list[Reception] | Skipped


def receive_all(setup: Setup, frames: Iterable[Found | Skipped], jobs: int) -> Iterator[Attempt]:
    """In the frames' order. The search stays in this process, since it tracks the clock offset."""
    if jobs == 1:
        return (attempt(setup, found) for found in frames)
    recipe = Recipe(setup.point.resolved(), setup.folder, plug_ins_in([setup.point], setup.folder))
    work = partial(_in_worker, setup.air, setup.label, setup.folder)
    return in_order(partial(recipe.apply, work), frames, jobs)


def _in_worker(air: Air, label: str, folder: Path, point: Point, found: Found | Skipped) -> Attempt:
    return attempt(Setup(air, point, label, folder), found)


def attempt(setup: Setup, found: Found | Skipped) -> Attempt:
    """A frame on which the arithmetic breaks down must not cost all the others."""
    try:
        return found if isinstance(found, Skipped) else receive(setup, found)
    except (DivergenceError, np.linalg.LinAlgError):
        return Skipped(found.start, f"beyond receiver '{setup.label}', which diverged")
    except Exception as error:
        failure = Failure.of(error, setup.label, 0, ())
        raise ReceiverError(
            f"{failure.traceback}receiver '{setup.label}' failed on the frame at sample "
            f"{found.start}: {failure.cause}; mend it, or choose another",
            failure.misuse,
        ) from None


def receive(setup: Setup, found: Found) -> list[Reception]:
    """Each user under the first CFO hypothesis that passes its CRC, or else under the likeliest."""
    group, best = [replace(found, sharing=()), *found.sharing], list[Reception]()
    for offset in found.residual_cfos:
        tried = _receive(setup, [_retuned(one, offset) for one in group])
        pairs = zip(best or tried, tried, strict=True)
        best = [new if new.frame.crc_ok and not old.frame.crc_ok else old for old, new in pairs]
        if all(one.frame.crc_ok for one in best):
            break
    return best


def _retuned(found: Found, offset: float) -> Found:
    waveform = found.format.waveform
    starts = waveform.symbol_samples * np.arange(waveform.symbols)[:, None, None]
    cycles = offset / waveform.subcarriers * (starts + np.arange(waveform.subcarriers))
    cfo_hz = found.cfo_hz + offset * waveform.sample_rate_hz / waveform.subcarriers
    return replace(found, received=found.received * np.exp(-2j * np.pi * cycles), cfo_hz=cfo_hz)


def _receive(setup: Setup, group: list[Found]) -> list[Reception]:
    """Users that share resource blocks are received together, as in a simulation."""
    link_power = max(found.signal_power / found.format.waveform.tx for found in group)
    seen = [_observe(setup, found, link_power) for found in group]
    users = [User(setup.receiver(f.user), own, Truth()) for f, own in zip(group, seen, strict=True)]
    estimates = receive_users(users)
    if len(group) > 1:
        signals = list(map(_signal, seen, estimates))
        left = seen[0].received - np.sum(signals, axis=0)
        seen = [replace(own, received=left + s) for own, s in zip(seen, signals, strict=True)]
    scale = float(np.sqrt(link_power))
    return [_with_figures(setup, scale, *user) for user in zip(group, seen, estimates, strict=True)]


def _observe(setup: Setup, found: Found, link_power: float) -> Observation:
    """With the statistics that were seen, on a scale at which `link_power` is 1."""
    waveform, streams = found.format.waveform, Streams(setup.point.seed, [0])
    doppler = _ASSUMED_DOPPLERS[np.searchsorted(_ASSUMED_DOPPLERS[:-1], found.doppler)]
    # A receiver's own search for the offset must not stray to another of the aliases.
    cfos = found.residual_cfos
    reach = abs(cfos[1] - cfos[0]) / 2 if len(cfos) > 1 else None
    model = replace(
        setup.point.model,
        waveform=waveform,
        chain=found.format.chain,
        starts=(0,),
        noise_variance=found.noise_variance / link_power,
        user_powers=np.array([found.signal_power / waveform.tx / link_power]),
        profile=found.profile,
        fading=Jakes(float(doppler)),
        oscillator=replace(setup.point.model.oscillator, max=reach),
    )
    received = found.received[None] / np.sqrt(link_power)
    observation = Observation.of(received, transmit(waveform, streams), model)
    wanted = _LEARNT.intersection(setup.receiver(found.user).estimator.traces)
    return replace(observation, random=streams.generators("receiver"), wanted_traces=wanted)


def _signal(observation: Observation, estimate: Estimate) -> ComplexArray:
    """As it was decoded, or else decided."""
    assert estimate.symbols is not None and estimate.payload is not None
    sent = observation.spread(estimate.symbols)
    if np.all(estimate.crc_ok):
        sent = observation.told(observation.encoded(estimate.payload)).symbols
    return estimate.channel.response().apply(sent)


def _with_figures(
    setup: Setup, scale: float, found: Found, observation: Observation, estimate: Estimate
) -> Reception:
    """The figures are the receiver's own where it learns them, and else the search's."""
    waveform = found.format.waveform
    assert estimate.payload is not None and estimate.crc_ok is not None

    def learnt(name: str, otherwise: float) -> float:
        return float(estimate.traces[name].values.mean()) if name in estimate.traces else otherwise

    # Search and receiver both count what they cannot model as noise, so take the higher SNR.
    snr_db = float(10 * np.log10(found.signal_power / found.noise_variance))
    if "learnt_snr_db" in estimate.traces:
        # The learnt SNR leaves out clipping that the receiver has undone; the residual has it.
        own_db = min(learnt("learnt_snr_db", 0), _residual_snr_db(observation, estimate))
        snr_db = max(snr_db, own_db)
    cfo = learnt("learnt_cfo", 0.0 if estimate.cfo is None else float(estimate.cfo.mean()))
    crc_ok, rate = bool(estimate.crc_ok[0, 0]), waveform.sample_rate_hz
    doppler = found.doppler if found.resolves_doppler else 0.0
    if crc_ok:
        doppler = _doppler_of(observation, estimate)
        if doppler > _FAST:
            doppler = learnt("learnt_fdT", doppler)
    frame = DecodedFrame(
        start_sample=found.start,
        snr_db=snr_db,
        cfo_hz=float(found.cfo_hz + cfo * rate / waveform.subcarriers),
        doppler_hz=doppler * rate / waveform.symbol_samples or np.nan,
        crc_ok=crc_ok,
        payload=setup.air.to_bytes(estimate.payload[0, 0], found.format),
        sample_count=found.length,
        clock_ppm=1e6 * found.clock.offset if found.clock.is_resolved else np.nan,
        user=found.user,
        **found.details,
    )
    return Reception(frame, found, observation, scale, estimate)


def _residual_snr_db(observation: Observation, estimate: Estimate) -> float:
    """The decided signal over the residual in its band. Wrong decisions make it too high."""
    assert estimate.symbols is not None
    signal = estimate.channel.response().apply(observation.spread(estimate.symbols))
    band = observation.model.waveform.band
    own, left = (
        power(to_subcarriers(part)[..., band]).sum()
        for part in (signal, observation.received - signal)
    )
    return float(10 * np.log10((own + 1e-30) / (left + 1e-30)))


def _doppler_of(observation: Observation, estimate: Estimate) -> float:
    """fdT, from how soon a decoded frame's channel decorrelates; 0 if it does not fade.

    An estimate's own errors would pass for fading, and it may have missed some. So the residual
    is put back, which makes each resource element a pilot with white noise.
    """
    assert estimate.payload is not None
    waveform = observation.model.waveform
    band, times = waveform.band, np.arange(waveform.symbols)
    sent = observation.told(observation.encoded(estimate.payload)).symbols
    signal = estimate.channel.response().apply(sent)
    residual = to_subcarriers(observation.received - signal)[0][:, :, None, band]
    sent = sent[0][:, None, :, band]
    gains = mean_response(estimate)[..., band]
    correction = residual * sent.conj() / power(sent).mean()
    measured = (gains + correction).reshape(len(times), -1, len(band))
    noise = float(power(correction).mean())
    soundings = Soundings(measured, times, band / waveform.subcarriers)
    if not soundings.fades(noise, 0.0):
        return 0.0
    if "learnt_fdT" in estimate.traces:  # a smoother of the whole frame has the least noise
        return replace(soundings, gains=gains.reshape(measured.shape)).doppler(0.0, 0.0)
    return soundings.doppler(noise, 0.0)


def mean_response(estimate: Estimate) -> ComplexArray:
    """One trial's channel without its ICI: (symbol, rx, tx, subcarrier)."""
    response = estimate.channel.response()
    size = response.basis.shape[1]
    means = cfo_ramp(response.cfo[0], size) @ response.basis.T / size
    return np.asarray((response.spectra[0] * means[..., None]).sum(axis=-2))


def from_pilots(reception: Reception) -> Reception:
    """With a channel that rests on no decision, for a frame whose decisions are wrong."""
    found, waveform = reception.found, reception.found.format.waveform
    estimate = Turbo(iterations=0).estimate(reception.observation, None)
    assert estimate.cfo is not None
    left_hz = float(estimate.cfo.mean()) * waveform.sample_rate_hz / waveform.subcarriers
    frame = replace(reception.frame, cfo_hz=found.cfo_hz + left_hz)
    return replace(reception, frame=frame, estimate=estimate)
