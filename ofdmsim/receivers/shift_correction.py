"""The shift that a train's rays have in common, corrected as base stations do: as a CFO."""

from dataclasses import replace

from ofdmsim.channel.fading import Fading, Jakes, Jittered
from ofdmsim.channel.model import Model
from ofdmsim.channel.train import Train
from ofdmsim.detectors.interface import Detector
from ofdmsim.receivers.assume import Assume
from ofdmsim.receivers.cfo_correction import DEFAULT_CFO_RANGE, CfoCorrected, obstacle
from ofdmsim.records import Estimate, Observation


def shift_is_correctable(model: Model, assume: Assume) -> bool:
    """Whether the receiver believes that the rays share a shift, and its pilots give that."""
    if assume.fdT is not None or assume.fdT_std or model.oscillator.phase != "continuous":
        return False
    return _with_common_shift(model) is not None and obstacle(_as_offset(model)) is None


class ShiftCorrected(CfoCorrected):
    """`CfoCorrected` for the sum of the Doppler shift and the oscillator's offset."""

    def revision_for(self, model: Model) -> int:
        return super().revision_for(_as_offset(model))

    def check(self, model: Model) -> None:
        super().check(_as_offset(model))

    def cfo_reach(self, model: Model) -> float:
        return super().cfo_reach(_as_offset(model))

    def estimate(self, observation: Observation, detector: Detector | None) -> Estimate:
        found = super().estimate(
            replace(observation, model=_as_offset(observation.model)), detector
        )
        # The truth counts the Doppler shift in the gain, so only the whole responses compare.
        return replace(found, gains=None, predicted_gains=None, cfo=None, predicted_cfo=None)


def _with_common_shift(model: Model) -> Train | None:
    """A train that has one ray, or a terminal that adds its offset to all."""
    fading = model.fading.fading if isinstance(model.fading, Jittered) else model.fading
    is_common = isinstance(fading, Train) and (fading.track.heads == 1 or fading.locked)
    return fading if isinstance(fading, Train) and is_common else None


def _as_offset(model: Model) -> Model:
    """Model the common shift as a CFO, and the rest as fading.

    Of one ray, the rest is its largest change in half a frame. Several keep their own shifts:
    centred on their mean, the weak ones would lie twice as far out, where the pilots alias them.
    """
    if (train := _with_common_shift(model)) is None:
        return model
    waveform, oscillator = model.waveform, model.oscillator
    fading: Fading
    if train.track.heads == 1:
        swing = train.metres_per_symbol * waveform.symbols / 2 / train.track.distance_m
        common, fading = train.doppler, Jakes(train.doppler * min(1.0, swing))
    else:
        common = train.doppler / 2
        fading = replace(train, doppler=common, locked=False)
    if isinstance(model.fading, Jittered):
        fading = replace(model.fading, fading=fading)
    reach = common * waveform.subcarriers / waveform.symbol_samples
    if oscillator.sharing == "none":
        oscillator = replace(oscillator, sharing="shared", max=reach)
    else:
        oscillator = replace(oscillator, max=reach + (oscillator.max or DEFAULT_CFO_RANGE))
    return replace(model, fading=fading, oscillator=oscillator)
