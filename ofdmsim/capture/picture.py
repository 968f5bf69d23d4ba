"""What an engineer looks at first: the whole recording, and a frame's constellation and channel.

Importing matplotlib is slow, so this module is imported only when a picture is asked for.
"""

from array import array
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ofdmsim.capture.reception import DecodedFrame, Reading, Reception, mean_response
from ofdmsim.capture.recording import Recording
from ofdmsim.capture.reports import Writer
from ofdmsim.link.ofdm import phase_ramp, to_subcarriers
from ofdmsim.link.spreading import SpreadingBlocks
from ofdmsim.numerics.arrays import ComplexArray, RealArray, hermitian, power, transform
from ofdmsim.results.drawing import save_figure
from ofdmsim.results.outputs import RECORDING_PICTURE
from ofdmsim.results.panels import literal

_BLUE, _GREEN, _RED = "#0072B2", "#009E73", "#D55E00"
_RANGE_DB = 40
_MOST_POINTS = 8000
_LAYOUT = [["spectrum", "spectrum", "constellation"], ["response", "delay", "doppler"]]
_BINS, _COLUMNS, _AVERAGED = 128, 800, 16  # of the spectrogram
_PADDING = 8  # of a periodogram


@contextmanager
def drawing(path: Path, reading: Reading) -> Iterator[Writer]:
    """It keeps one frame to show: the longest that passed its CRC, if any did."""
    marks = {True: array("q"), False: array("q")}  # by CRC: starts and lengths, in turn
    shown: Reception | None = None

    def add(reception: Reception) -> None:
        nonlocal shown
        frame = reception.frame
        marks[frame.crc_ok].extend((frame.start_sample, frame.sample_count))
        if not shown or _merit(frame) > _merit(shown.frame):
            shown = reception

    yield add
    with matplotlib.rc_context({"font.size": 9, "axes.titlesize": 9.5}):
        figure = Figure((12.5, 7.2 if shown else 4), layout="constrained")
        axes = figure.subplot_mosaic(_LAYOUT if shown else [["spectrum"]])  # type: ignore[arg-type]
        _draw_spectrum(axes["spectrum"], reading.recording, marks, shown)
        title = Path(reading.recording.name).name
        if shown:
            frame = shown.frame
            title += (
                f": the frame at sample {frame.start_sample} by {reading.setup.label}, CRC "
                f"{'passed' if frame.crc_ok else 'failed'}, SNR {frame.snr_db:.1f} dB, "
                f"offset {frame.cfo_hz / 1e3:.2f} kHz"
            )
            _draw_constellation(axes["constellation"], shown)
            _draw_channel(axes, shown)
        figure.suptitle(literal(title))
    save_figure(figure, path, RECORDING_PICTURE)


def _merit(frame: DecodedFrame) -> tuple[bool, int, float]:
    return frame.crc_ok, len(frame.payload), frame.snr_db


def _draw_spectrum(
    axes: Axes, recording: Recording, marks: Mapping[bool, Sequence[int]], shown: Reception | None
) -> None:
    rate = recording.sample_rate_hz
    levels, edge, per_ms = _decibels(spectrogram(recording)), rate / 2e6, rate / 1e3
    duration = recording.count / per_ms
    floor = float(np.clip(np.percentile(levels, 5), -70, -10))
    _image(axes, levels, (0, duration, -edge, edge), floor, "Power (dB)")
    for passed, colour, word in ((True, _GREEN, "passed"), (False, _RED, "failed")):
        spans = np.reshape(marks[passed], (-1, 2)) / per_ms
        row = (edge * (1.03 if passed else 1.11), 0.06 * edge)
        rim = "white" if len(spans) and spans[:, 1].min() > duration / 100 else colour
        label = f"CRC {word}: {len(spans)}"
        axes.broken_barh(spans.tolist(), row, facecolor=colour, edgecolor=rim, lw=0.5, label=label)
    if shown:
        middle = (shown.frame.start_sample + shown.frame.sample_count / 2) / per_ms
        axes.plot(middle, 1.15 * edge, "kv", label="The frame shown")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    axes.set(xlabel="Time (ms)", ylabel="Frequency (MHz)", xlim=(0, duration))
    axes.set_ylim(-edge, 1.2 * edge)


def spectrogram(recording: Recording) -> RealArray:
    """Power (column, frequency). In a long recording a column samples its stretch evenly."""
    columns = max(1, min(_COLUMNS, recording.count // (_BINS // 2)))
    stretch, window = recording.count / columns, np.hanning(_BINS)
    averaged = int(np.clip(stretch // (_BINS // 2), 1, _AVERAGED))
    centres = (np.arange(columns * averaged) + 0.5) * stretch / averaged
    spectra = [
        power(np.fft.fft(recording.read(int(centre) - _BINS // 2, _BINS) * window)).mean(axis=0)
        for centre in centres
    ]
    return np.fft.fftshift(np.reshape(spectra, (columns, averaged, _BINS)).mean(axis=1), axes=-1)


def _draw_constellation(axes: Axes, reception: Reception) -> None:
    points = reception.found.format.waveform.constellation.points
    elements = equalised(reception)
    elements = elements[:: 1 + len(elements) // _MOST_POINTS]
    axes.scatter(elements.real, elements.imag, 3, _BLUE, alpha=0.5, linewidths=0, rasterized=True)
    axes.plot(points.real, points.imag, "+", color=_RED, markersize=4, markeredgewidth=0.8)
    axes.set(title="Equalised data", xlabel="I", ylabel="Q", aspect="equal")
    axes.set(xlim=(-1.7, 1.7), ylim=(-1.7, 1.7))


def equalised(reception: Reception) -> ComplexArray:
    """The QAM symbols after unbiased linear equalisation, with the decisions' ICI taken away."""
    observation, estimate = reception.observation, reception.estimate
    assert estimate.symbols is not None
    elements = observation.spread(estimate.symbols)
    residual = to_subcarriers(observation.received - estimate.channel.response().apply(elements))
    data = observation.data[0].any(axis=1)
    channel = mean_response(estimate).transpose(0, 3, 1, 2)[data]
    decided, residual = (part[0].swapaxes(1, 2)[data] for part in (elements, residual))
    gram = hermitian(channel) @ channel + observation.model.noise_variance * np.eye(len(decided.T))
    weights = np.linalg.solve(gram, hermitian(channel))
    gains = np.diagonal(weights @ channel, axis1=-2, axis2=-1).real
    without_ici = residual + transform(channel, decided)
    values = transform(weights, without_ici) / np.maximum(gains, 1e-12)
    whole, waveform = np.zeros_like(elements[0]), observation.model.waveform
    whole.swapaxes(1, 2)[data] = values
    blocks = SpreadingBlocks(waveform.spreading, observation.data[0], observation.owner[0])
    return np.asarray(blocks.despread(whole)[observation.data[0]])


def _draw_channel(axes: dict[str, Axes], reception: Reception) -> None:
    waveform = reception.found.format.waveform
    rate, size, band = waveform.sample_rate_hz, waveform.subcarriers, waveform.band
    whole = np.arange(band[0], band[-1] + 1)
    response = mean_response(reception.estimate)[..., whole]
    holes = np.flatnonzero(~np.isin(whole, band))  # bridged, or they would look like echoes
    response[..., holes] = (response[..., holes - 1] + response[..., holes + 1]) / 2
    edges = (np.array([whole[0] - 0.5, whole[-1] + 0.5]) / size - 0.5) * rate / 1e6
    extent = (0, 1e6 * waveform.symbols * waveform.symbol_samples / rate, *edges)
    levels = _decibels(power(response[:, 0, 0]))
    _image(axes["response"], levels, extent, float(np.clip(levels.min(), -30, -6)), "Gain (dB)")
    link = " of the first link" if response[0, ..., 0].size > 1 else ""
    axes["response"].set(title=f"Channel{link}", xlabel="Time (µs)", ylabel="Frequency (MHz)")

    cycles, powers = periodogram(response.conj())
    delays, prefix = (cycles * size - reception.found.lead) / rate, waveform.cyclic_prefix / rate
    _curve(axes["delay"], 1e6 * delays, powers, "Delay profile", "Delay from the first path (µs)")
    axes["delay"].set_xlim(-0.5e6 * prefix, 1.25e6 * prefix)

    by_symbol = np.moveaxis(response, 0, -1) * phase_ramp(-reception.residual_cfo, len(response))
    cycles, powers = periodogram(by_symbol)
    symbol_khz = rate / waveform.symbol_samples / 1e3
    doppler_hz = float(np.nan_to_num(reception.frame.doppler_hz))
    title = f"Doppler spectrum: up to {doppler_hz:.0f} Hz" if doppler_hz else "Doppler spectrum"
    label = f"Shift (kHz), resolved to {symbol_khz / waveform.symbols:.2g} kHz"
    _curve(axes["doppler"], symbol_khz * cycles, powers, title, label)
    reach = min(symbol_khz / 2, 2e-3 * doppler_hz + 5 * symbol_khz / waveform.symbols)
    axes["doppler"].set_xlim(-reach, reach)


def periodogram(values: ComplexArray) -> tuple[RealArray, RealArray]:
    """Along the last axis, tapered and summed over the others: cycles a step, and power."""
    length = values.shape[-1]
    rows = values.reshape(-1, length)
    rows = rows[:: max(1, rows.size // 2**16)]
    spectra = np.fft.fft(rows * np.hanning(length + 2)[1:-1], _PADDING * length)
    cycles = np.fft.fftfreq(_PADDING * length)
    return np.fft.fftshift(cycles), np.fft.fftshift(power(spectra).sum(axis=0))


def _decibels(powers: RealArray) -> RealArray:
    """Relative to the highest."""
    return np.asarray(10 * np.log10(powers / (powers.max() + 1e-200) + 1e-20))


def _image(axes: Axes, levels: RealArray, extent: Any, floor: float, label: str) -> None:
    image = axes.imshow(levels.T, origin="lower", aspect="auto", extent=extent, vmin=floor, vmax=0)
    axes.figure.colorbar(image, ax=axes, label=label, pad=0.01)


def _curve(axes: Axes, places: RealArray, powers: RealArray, title: str, label: str) -> None:
    axes.plot(places, _decibels(powers), color=_BLUE)
    axes.set(title=title, xlabel=label, ylabel="Power (dB)", ylim=(-_RANGE_DB, 2))
    axes.grid(alpha=0.3)
