"""Run a receiver on a frame that the search found."""

from dataclasses import dataclass, replace

import numpy as np

from ofdmsim.arrays import ComplexArray, power
from ofdmsim.campaign.failures import Failure
from ofdmsim.channel.fading import Jakes
from ofdmsim.estimators.turbo import Turbo
from ofdmsim.offline.setup import Setup
from ofdmsim.receivers.divergence import DivergenceError
from ofdmsim.receivers.multiuser import User, receive_users
from ofdmsim.records import Estimate, Observation, Truth
from ofdmsim.standards.air import Found, Skipped
from ofdmsim.standards.soundings import Soundings
from ofdmsim.streams import Streams
from ofdmsim.waveform.ofdm import cfo_ramp, to_subcarriers
from ofdmsim.waveform.transmitter import transmit

_LEARNT = frozenset(("learnt_snr_db", "learnt_cfo", "learnt_fdT"))
_FAST = 0.05  # below this fdT, a learnt spectrum's width is that of the frame or of phase noise
# The fdT that a receiver assumes is rounded up to one of these, since too much costs less than too
# little. With so few values, what it has cached for one frame serves the next.
_ASSUMED_DOPPLERS = 0.002 * 2 ** (np.arange(15) / 2)


@dataclass(frozen=True)
class Reception:
    found: Found
    observation: Observation  # without the other users' signals
    scale: float  # from the observation and the estimate to the recording
    estimate: Estimate
    crc_ok: bool
    payload: bytes
    snr_db: float
    cfo_hz: float
    doppler_hz: float  # NaN if the frame does not resolve it

    @property
    def residual_cfo(self) -> float:
        """The CFO that the search left in the estimated channel, in cycles per symbol."""
        waveform = self.found.format.waveform
        return (self.cfo_hz - self.found.cfo_hz) * waveform.symbol_samples / waveform.sample_rate_hz


Attempt = list[Reception] | Skipped | Failure


def attempt(setup: Setup, found: Found) -> Attempt:
    """A frame on which the arithmetic breaks down must not cost all the others."""
    try:
        return receive(setup, found)
    except (DivergenceError, np.linalg.LinAlgError):
        return Skipped(found.start, f"beyond receiver '{setup.label}', which diverged")
    except Exception as error:
        return Failure.of(error, setup.label, 0, ())


def receive(setup: Setup, found: Found) -> list[Reception]:
    """Each user under the first CFO hypothesis that passes its CRC, or else under the likeliest."""
    group, best = [replace(found, sharing=()), *found.sharing], list[Reception]()
    for offset in found.residual_cfos:
        tried = _receive(setup, [_retuned(one, offset) for one in group])
        pairs = zip(best or tried, tried, strict=True)
        best = [new if new.crc_ok and not old.crc_ok else old for old, new in pairs]
        if all(one.crc_ok for one in best):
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
    return Reception(
        found,
        observation,
        scale,
        estimate,
        crc_ok=crc_ok,
        payload=setup.air.to_bytes(estimate.payload[0, 0], found.format),
        snr_db=snr_db,
        cfo_hz=float(found.cfo_hz + cfo * rate / waveform.subcarriers),
        doppler_hz=doppler * rate / waveform.symbol_samples or np.nan,
    )


def from_pilots(reception: Reception) -> Reception:
    """With a channel that rests on no decision, for a frame whose decisions are wrong."""
    found, waveform = reception.found, reception.found.format.waveform
    estimate = Turbo(iterations=0).estimate(reception.observation, None)
    assert estimate.cfo is not None
    left_hz = float(estimate.cfo.mean()) * waveform.sample_rate_hz / waveform.subcarriers
    return replace(reception, estimate=estimate, cfo_hz=found.cfo_hz + left_hz)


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


def mean_response(estimate: Estimate) -> ComplexArray:
    """One trial's channel without its ICI: (symbol, rx, tx, subcarrier)."""
    response = estimate.channel.response()
    size = response.basis.shape[1]
    means = cfo_ramp(response.cfo[0], size) @ response.basis.T / size
    return np.asarray((response.spectra[0] * means[..., None]).sum(axis=-2))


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
