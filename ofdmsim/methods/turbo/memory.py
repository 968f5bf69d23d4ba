"""What `turbo` carries from slot to slot of a drive: its statistics, CFO and noise level.

The delay profile holds the timing. Powers are at the samples' own scale, and summed over a source's
streams, so that the layers may change.
"""

from dataclasses import dataclass, replace

from ofdmsim.methods.turbo.attempts import decode_windows, explained_windows
from ofdmsim.methods.turbo.learning import recentred
from ofdmsim.methods.turbo.model import ChannelPrior
from ofdmsim.methods.turbo.noise import clean_raw_samples
from ofdmsim.methods.turbo.schedule import (
    as_pilots,
    as_sent,
    first_step,
    fit_pilots,
    review_noise,
    update,
)
from ofdmsim.methods.turbo.window import (
    CfoCorrection,
    ChannelFit,
    SoftSymbols,
    SourceEstimate,
    Window,
    WindowInput,
)
from ofdmsim.numerics.arrays import RealArray
from ofdmsim.receiver.records import Detector
from ofdmsim.receiver.rounds import Decoders


@dataclass(frozen=True)
class Memory:
    priors: tuple[ChannelPrior, ...]  # by source
    offsets: tuple[RealArray, ...]
    noise: float
    learnt: int = 1  # the slots that it has learnt from
    idle: int = 0  # those since the last of them
    failures: int = 0  # blocks in a row

    @classmethod
    def of(cls, window: Window, scale: float, before: "Memory | None" = None) -> "Memory":
        """The window's statistics, as a running mean with those from which it started."""
        learnt = before.learnt if before else 0
        share, sources = max(1 / (learnt + 1), window.tuning.least_renewal), []
        for index, source in enumerate(window.sources):
            prior = _amplified(source.prior, source.config.streams * scale**2)
            prior = _mean(before.priors[index], prior, share) if before else prior
            sources.append(recentred(source.with_prior(prior), window.inputs))
        noise = window.noise.variance * scale**2
        noise = before.noise + share * (noise - before.noise) if before else noise
        offsets = tuple(source.cfo.offsets for source in sources)
        return cls(tuple(source.prior for source in sources), offsets, noise, learnt + 1)

    def sources(self, inputs: WindowInput, scale: float) -> tuple[SourceEstimate, ...]:
        """What the initial search would give."""
        count, rx, size = inputs.received.shape
        sources = []
        for config, prior, offsets in zip(inputs.sources, self.priors, self.offsets, strict=True):
            prior = _amplified(prior, 1 / (config.streams * scale**2))
            step = config.model.oscillator.phase_step(inputs.waveform)
            fit = ChannelFit.blank(prior, rx, config.streams, len(config.own))
            sources.append(
                SourceEstimate(config, CfoCorrection(offsets, step, count, size), prior, fit)
            )
        return tuple(sources)


def _amplified(prior: ChannelPrior, gain: float) -> ChannelPrior:
    return replace(prior, delay_powers=prior.delay_powers * gain)


def _mean(old: ChannelPrior, new: ChannelPrior, share: float) -> ChannelPrior:
    names = ("delay_powers", "doppler_powers", "antennas")
    pairs = {name: (getattr(old, name), getattr(new, name)) for name in names}
    return replace(new, **{k: a + share * (b - a) for k, (a, b) in pairs.items() if a is not None})


def remembering(
    inputs: WindowInput,
    memory: Memory | None,
    scale: float,
    detector: Detector,
    decoders: Decoders,
    iterations: int,
) -> tuple[list[Window], Memory]:
    """A drive's slot, from the last one's statistics and CFO in place of a search.

    They jump at a mast. So it searches again if they do not fit the pilots, and also after 2, 4,
    8... failures in a row, in case they fit by an alias.
    """
    tuning, rounds = inputs.tuning, (detector, decoders, iterations)
    window = _open_remembered(inputs, memory, scale) if memory else None
    if memory is None or window is None:
        (window,), memory = explained_windows([inputs], *rounds), None
    else:
        (window,) = decode_windows([window], *rounds)
        failures = 0 if decoders.crc_ok.all() else memory.failures + 1
        memory = replace(memory, failures=failures, idle=memory.idle + 1)
        if failures > 1 and failures.bit_count() == 1:
            attempt = decoders.attempt()
            decoders.start_again()
            (searched,) = explained_windows([inputs], *rounds)
            if decoders.crc_ok.all():
                window, memory = searched, None
            else:
                decoders.return_to(attempt)
    settled = window.inputs.holds_prior
    if memory and (memory.failures or (settled and memory.idle < tuning.slots_per_lesson)):
        return [window], memory
    lesson = replace(window, inputs=replace(window.inputs, holds_prior=False))
    if iterations and decoders.confirm():
        sent = inputs.observation.spread(inputs.observation.decided(decoders.priors))[0]
        lesson = update(as_pilots(lesson, as_sent(lesson, sent)), review=True)
    return [window], Memory.of(lesson, scale, memory)


def _open_remembered(inputs: WindowInput, memory: Memory, scale: float) -> Window | None:
    """None if the pilots contradict the memory."""
    tuning, variance = inputs.tuning, memory.noise / scale**2
    if len(memory.priors) != len(inputs.sources):
        return None
    inputs = replace(inputs, holds_prior=memory.learnt >= tuning.settled_memory)
    samples, noise = clean_raw_samples(inputs)
    noise = noise if noise.colour else replace(noise, variance=variance)
    blank = SoftSymbols.blank(inputs)
    window = Window(inputs, samples, memory.sources(inputs, scale), blank, noise)
    if inputs.holds_prior:  # in white noise of that variance, one step is then exact
        window = review_noise(replace(first_step(window), update_power=0))
    if window.noise.colour or not inputs.holds_prior:
        window = fit_pilots(window)
    return window if window.noise.variance < tuning.jump * variance else None
