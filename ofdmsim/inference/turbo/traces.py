"""What a window has learnt of its first source, in the scenario's units."""

import numpy as np

from ofdmsim.inference.turbo.opening import leftover_offset
from ofdmsim.inference.turbo.window import Window
from ofdmsim.records import Trace

TRACES = (
    "learnt_snr_db",
    "learnt_cfo",
    "learnt_fdT",
    "learnt_delay_profile",
    "learnt_doppler_spectrum",
)


def learnt(window: Window) -> dict[str, Trace]:
    """Each has a trial axis of length 1."""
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
            {"delay_samples": statistics.delays.round(9)},
        ),
        Trace(spectrum[None], {"doppler_shift": shifts.round(9)}),
    )
    return dict(zip(TRACES, [*(Trace(np.array([x]), {}) for x in figures), *curves], strict=True))
