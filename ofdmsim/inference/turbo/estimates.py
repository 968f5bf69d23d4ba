"""From windows to an estimate, with what they have learnt as traces."""

import numpy as np

from ofdmsim.arrays import Array, ComplexArray, power
from ofdmsim.channel.response import Channel
from ofdmsim.filtering.bases import polynomials
from ofdmsim.inference.turbo.opening import leftover_offset
from ofdmsim.inference.turbo.smoother.prior import delay_grid
from ofdmsim.inference.turbo.smoother.step import across_antennas
from ofdmsim.inference.turbo.source import SourceEstimate
from ofdmsim.inference.turbo.window import Window
from ofdmsim.records import Estimate, Trace

TRACES = (
    "learnt_snr_db",
    "learnt_cfo",
    "learnt_fdT",
    "learnt_delay_profile",
    "learnt_doppler_spectrum",
    "learnt_antenna_profile",
    "learnt_noise_spectrum",
    "learnt_noise_by_antenna",
    "learnt_tone_spectrum",
    "learnt_impulse_share",
)


def frame_estimate(windows: list[Window], scale: float, antennas: slice = slice(None)) -> Estimate:
    """One trial's estimate, from its windows in order."""
    return join([window_estimate(window, scale, antennas) for window in windows], axis=1)


def window_estimate(window: Window, scale: float, antennas: slice = slice(None)) -> Estimate:
    """Of a window's kept symbols and of some antennas, at the samples' own scale."""
    inputs = window.inputs
    kept = slice(inputs.kept.start - inputs.symbols.start, inputs.kept.stop - inputs.symbols.start)
    response = window.response([source.fit.spectra for source in window.sources], kept)
    cfo = response.cfo.copy()
    for source in window.sources:
        cfo[..., source.config.antennas] += leftover_offset(source)
    spectra = np.multiply(response.spectra[:, :, antennas], scale, dtype=complex).swapaxes(-1, -2)
    first = next(s for s in window.sources if s.config.antennas.start == (antennas.start or 0))
    wanted = inputs.observation.wanted_traces.intersection(TRACES) if inputs.learns else ()
    return Estimate(
        Channel(spectra[None], response.basis, response.cfo[None, ..., antennas]),
        cfo=cfo[None, ..., antennas],
        error_variance=(window.errors + window.noise.excess)[None, kept] * scale**2,
        traces=_channel_traces(window, first) | _noise_traces(window, scale) if wanted else {},
    )


def join(parts: list[Estimate], axis: int = 0) -> Estimate:
    """Concatenate trials (axis 0), or one trial's windows (axis 1), whose traces are averaged."""
    if len(parts) == 1:
        return parts[0]

    def joined(name: str) -> Array | None:
        values = [getattr(part, name) for part in parts]
        return None if values[0] is None else np.concatenate(values, axis=axis)

    terms, size = max(part.channel.basis.shape for part in parts)
    spectra: list[ComplexArray] = [part.channel.coefficients.swapaxes(-1, -2) for part in parts]
    padded = [np.pad(s, [(0, 0)] * 4 + [(0, terms - s.shape[4]), (0, 0)]) for s in spectra]
    offsets = np.concatenate([part.channel.cfo for part in parts], axis=axis)
    channel = Channel(
        np.concatenate(padded, axis=axis).swapaxes(-1, -2), polynomials(terms, size), offsets
    )
    traces = {}
    for name, first in parts[0].traces.items():
        values = np.concatenate([part.traces[name].values for part in parts])
        traces[name] = Trace(values.mean(axis=0, keepdims=True) if axis else values, first.axes)
    names = ("symbols", "cfo", "error_variance", "payload", "crc_ok")
    return Estimate(channel, traces=traces, **{name: joined(name) for name in names})  # type: ignore[arg-type]


def _channel_traces(window: Window, source: SourceEstimate) -> dict[str, Trace]:
    """In the scenario's units, with a trial axis of length 1."""
    prior, waveform, colour = source.prior, source.config.model.waveform, window.noise.colour
    shifts, link_power = prior.doppler_atoms.shifts, prior.delay_powers.sum()
    spectrum = prior.doppler_powers[: len(shifts)]
    spectrum = spectrum / max(spectrum.sum(), 1e-30)
    rx = window.samples.shape[1]
    antennas = np.eye(rx) if prior.antennas is None else prior.antennas
    spectra = source.fit.spectra[..., source.config.own]
    energy = np.vdot(spectra, across_antennas(colour.precision if colour else None, spectra)).real
    signal = energy / spectra[:, :, 0, 0].size + source.fit.errors.sum(axis=1).mean()
    snr = signal * waveform.user_tx / spectra.shape[2] / window.noise.variance
    figures = {
        "learnt_snr_db": 10 * np.log10(snr + 1e-30),
        "learnt_cfo": source.tuning.offsets[0] + leftover_offset(source),
        "learnt_fdT": np.sqrt(2 * spectrum @ (shifts - spectrum @ shifts) ** 2),  # as for Jakes's
    }
    delays, directions = delay_grid(waveform).round(9), np.linalg.eigvalsh(antennas)[::-1] / rx
    return {name: Trace(np.array([value]), {}) for name, value in figures.items()} | {
        "learnt_delay_profile": Trace(
            prior.delay_powers[None] / link_power, {"delay_samples": delays}
        ),
        "learnt_doppler_spectrum": Trace(spectrum[None], {"doppler_shift": shifts.round(9)}),
        "learnt_antenna_profile": Trace(directions[None], {"direction": np.arange(rx)}),
    }


def _noise_traces(window: Window, scale: float) -> dict[str, Trace]:
    """As powers on a subcarrier of one antenna, like the scenario's noise variance."""
    noise, (_, rx, size), band = window.noise, window.samples.shape, window.inputs.waveform.band
    powers, tones = np.ones((len(band), rx)), np.zeros(size)
    if noise.colour:
        whitener = noise.colour.whitener
        roots = np.linalg.inv(whitener.matrices[:, band - whitener.span.start])
        powers = power(roots).sum(axis=-1).mean(axis=0)
    if noise.tones:
        nearest = np.rint(noise.tones.frequencies).astype(int) + size // 2
        tones = np.bincount(nearest % size, noise.tones.powers, size) * size * scale**2
    powers = powers * noise.variance * scale**2
    spectrum = np.zeros(size)
    spectrum[band] = powers.mean(axis=1)
    return {
        "learnt_noise_spectrum": Trace(spectrum[None], {"subcarrier": np.arange(size)}),
        "learnt_noise_by_antenna": Trace(powers.mean(axis=0)[None], {"rx": np.arange(rx)}),
        "learnt_tone_spectrum": Trace(tones[None], {"subcarrier": np.arange(size)}),
        "learnt_impulse_share": Trace(np.array([noise.impulses]), {}),
    }
