"""From a point's settings to the statistics of its channel, offsets and noise."""

import numpy as np

from ofdmsim.arrays import RealArray
from ofdmsim.channel.interference import phase_noise_interference, window_interference
from ofdmsim.channel.model import Model, noise_variance
from ofdmsim.channel.oscillator import Oscillator
from ofdmsim.errors import under
from ofdmsim.scenario.schema import Settings
from ofdmsim.standards.interface import Format


def build_model(settings: Settings, sent: Format) -> tuple[Model, RealArray | None]:
    """The model, and apart from it the offset's value, which no receiver may see."""
    waveform, channel, rx = sent.waveform, settings.channel, settings.antennas.rx
    with under("channel"):
        fading = channel.build_fading(waveform, settings.ofdm.carrier_hz)
        profile, mean_profile = channel.build_profiles(fading, waveform)
        on_average = mean_profile or profile
        offset = channel.timing_offset(on_average.delays.max(), waveform)
    with under("cfo"):
        oscillator, value = settings.cfo.build(rx, waveform) if settings.cfo else (None, None)
    snr_db = settings.snr_db
    if snr_db is None:
        snr_db = settings.ebn0_db + 10 * np.log10(sent.bits_per_cell)
    powers = 10 ** (np.array(settings.users.powers_db or [0.0] * waveform.users) / 10)
    noise = noise_variance(snr_db, waveform.user_tx)
    oscillator = oscillator or Oscillator()
    leaked = window_interference(on_average, offset, waveform)
    leaked += phase_noise_interference(oscillator.phase_variance, waveform)
    model = Model(
        *(waveform, rx, noise, profile, fading, oscillator, powers, sent.chain, sent.starts),
        correlation=channel.build_correlation(),
        timing_offset=offset,
        mistimed=channel.timing_offset_samples is not None,
        interference=leaked * waveform.user_tx * float(powers.mean()),
        mean_profile=mean_profile,
    )
    return model, value
