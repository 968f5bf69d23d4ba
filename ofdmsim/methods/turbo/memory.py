"""What `turbo` carries from slot to slot of a drive: its statistics, CFO and noise level.

The delay profile holds the timing. Powers are at the samples' own scale, and summed over a source's
streams, so that the layers may change.
"""

from dataclasses import dataclass, replace

from ofdmsim.methods.turbo.learning import recentred
from ofdmsim.methods.turbo.model import ChannelPrior
from ofdmsim.methods.turbo.window import (
    CfoCorrection,
    ChannelFit,
    SourceEstimate,
    Window,
    WindowInput,
)
from ofdmsim.numerics.arrays import RealArray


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
