"""From windows to an estimate, with what they have learnt as traces."""

import numpy as np

from ofdmsim.arrays import Array, ComplexArray
from ofdmsim.channel.response import Channel
from ofdmsim.filtering.bases import polynomials
from ofdmsim.inference.turbo.frame import Span
from ofdmsim.inference.turbo.opening import leftover_offset
from ofdmsim.inference.turbo.spectra import delay_grid
from ofdmsim.inference.turbo.window import Window
from ofdmsim.records import Estimate, Trace

TRACES = (
    "learnt_snr_db",
    "learnt_cfo",
    "learnt_fdT",
    "learnt_delay_profile",
    "learnt_doppler_spectrum",
)


def outcome(span: Span, window: Window, scale: float) -> Estimate:
    """Of the symbols that a window stands for, at the samples' own scale."""
    kept = slice(span.kept.start - span.symbols.start, span.kept.stop - span.symbols.start)
    response = window.response(kept)
    cfo = response.cfo.copy()
    for source in window.sources:
        cfo[..., source.antennas] += leftover_offset(source)
    spectra = np.multiply(response.spectra, scale, dtype=complex).swapaxes(-1, -2)
    wanted = window.seen.wanted_traces.intersection(TRACES) if window.learns else ()
    return Estimate(
        Channel(spectra[None], response.basis, response.cfo[None]),
        cfo=cfo[None],
        error_variance=(window.errors + window.excess)[None, kept] * scale**2,
        traces=_learnt(window) if wanted else {},
    )


def join(parts: list[Estimate], axis: int = 0) -> Estimate:
    """Trials side by side (axis 0), or a trial's windows in a row (1), with their mean traces."""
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


def _learnt(window: Window) -> dict[str, Trace]:
    """Of the first source, in the scenario's units, with a trial axis of length 1."""
    source = window.sources[0]
    statistics, shifts = source.fit.statistics, source.fit.statistics.courses.shifts
    link_power, spectrum = statistics.delay_powers.sum(), statistics.course_powers[: len(shifts)]
    spectrum = spectrum / max(spectrum.sum(), 1e-30)
    figures = (
        10 * np.log10(window.waveform.user_tx * link_power / window.noise),
        source.tuning.offsets[0] + leftover_offset(source),
        np.sqrt(2 * spectrum @ (shifts - spectrum @ shifts) ** 2),  # as for Jakes's spectrum
    )
    curves = (
        Trace(
            statistics.delay_powers[None] / link_power,
            {"delay_samples": delay_grid(window.waveform).round(9)},
        ),
        Trace(spectrum[None], {"doppler_shift": shifts.round(9)}),
    )
    return dict(zip(TRACES, [*(Trace(np.array([x]), {}) for x in figures), *curves], strict=True))
