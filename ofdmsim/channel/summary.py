"""What `ofdmsim check` says of a point's channel, interferers and radios."""

import numpy as np

from ofdmsim.channel.scene import Scene
from ofdmsim.channel.source import Source

Quantities = dict[str, tuple[float, str]]  # values and units, by label
_BELOW = "dB of the signal"


def channel_quantities(source: Source) -> Quantities:
    """Delays and distortions. Impairments that the link does not have are left out."""
    waveform, profile = source.waveform, source.multipath.statistics.profile
    quantities = {
        "longest delay": (float(profile.delays.max()), "samples"),
        "RMS delay spread": (profile.rms_spread, "samples"),
    }
    if source.multipath.timing_offset is not None:
        quantities["timing offset"] = (source.multipath.timing_offset, "samples")
    quantities |= {cause: (_db(share), _BELOW) for cause, share in source.distortions.items()}
    if source.radio:
        of_radio = sum(
            source.distortions.get(c, 0) for c in ("tx I/Q image", "amplifier distortion")
        )
        quantities["tx EVM"] = (100 * of_radio**0.5, "%")
    if source.clock_error:
        frame = waveform.symbols * waveform.symbol_samples
        quantities["clock drift over a frame"] = (source.clock_error * frame, "samples")
    if ramp := source.oscillator.ramp:
        quantities["ramp over a trial"] = (
            ramp * (source.starts[-1] + waveform.symbols),
            "spacings",
        )
    return quantities


def disturbance_quantities(scene: Scene, source: Source) -> Quantities:
    """What each disturbance alone leaves of a user's SNR, on average over its subcarriers.

    That is at one antenna, before a receiver has suppressed anything.
    """
    radio, waveform, noise = scene.radio, source.waveform, source.noise_variance
    signal, own = waveform.user_tx * float(source.user_powers.mean()), waveform.filled()
    added = {
        f"interferer {label}": float(interferer.mean_powers()[own].mean())
        for label, interferer in scene.interferers.items()
    }
    if radio.dc:
        added["DC"] = (
            radio.dc**2 * waveform.subcarriers * own[waveform.subcarriers // 2] / own.sum()
        )
    if (radio.noise_gains != 1).any():
        added["noisy antennas"] = noise * float(np.mean(radio.noise_gains**2) - 1)
    of_radio = receiver_distortions(scene, source)
    quantities = {
        cause: (_db(power / signal), _BELOW) for cause, power in of_radio.items() if power
    }
    quantities |= {
        f"SINR, {c}": (_db(signal / (noise + power)), "dB") for c, power in added.items()
    }
    if added or source.interference:
        total = source.prior.noise_variance + sum(added.values())
        quantities["SINR, in all"] = (_db(signal / total), "dB")
    if np.ptp(radio.gains):
        quantities["spread of rx gains"] = (_db((radio.gains.max() / radio.gains.min()) ** 2), "dB")
    return quantities


def receiver_distortions(scene: Scene, source: Source) -> dict[str, float]:
    """The variances of I/Q image and converter noise on a subcarrier, without interferers."""
    radio, distortions = scene.radio, {}
    if radio.image:
        arriving = sum(
            other.waveform.filled() * other.waveform.user_tx * other.user_powers.mean()
            for other in scene.sources.values()
        )
        mirrored = np.roll(np.flip(arriving), 1)[source.waveform.filled()].mean()
        distortions["rx I/Q image"] = abs(radio.image) ** 2 * float(
            mirrored + source.noise_variance
        )
    if radio.converter:
        power = sum(other.prior.signal_power for other in scene.sources.values())
        power += source.noise_variance + radio.dc**2
        distortions["converter noise"] = radio.converter.distortion * power
    return distortions


def _db(ratio: float) -> float:
    return float(10 * np.log10(ratio))
