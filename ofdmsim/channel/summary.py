"""What `ofdmsim check` says of a point's channel."""

import numpy as np

from ofdmsim.channel.interference import phase_noise_interference, window_interference
from ofdmsim.channel.model import Model


def channel_quantities(model: Model) -> dict[str, tuple[float, str]]:
    """Values and units, by label. What a link does not suffer is left out."""
    waveform, profile = model.waveform, model.mean_profile or model.profile
    quantities = {
        "longest delay": (float(profile.delays.max()), "samples"),
        "RMS delay spread": (profile.rms_spread, "samples"),
    }
    if model.mistimed:
        quantities["timing offset"] = (model.timing_offset, "samples")
    between = window_interference(profile, model.timing_offset, waveform)
    jitter = phase_noise_interference(model.oscillator.phase_variance, waveform)
    for label, share in (("symbol interference", between), ("phase noise interference", jitter)):
        if share:
            quantities[label] = (float(10 * np.log10(share)), "dB of the signal")
    if ramp := model.oscillator.ramp:
        quantities["ramp over a trial"] = (ramp * (model.starts[-1] + waveform.symbols), "spacings")
    return quantities
