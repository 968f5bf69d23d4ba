"""What `check --plot` draws: a row of three panels for each transmitter's channel."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ofdmsim.arrays import RealArray, power
from ofdmsim.channel.scattering import Scattering, first_response, measure_scattering
from ofdmsim.channel.source import Source
from ofdmsim.plotting.drawing import save_figure
from ofdmsim.plotting.labels import literal
from ofdmsim.scenario.point import Point
from ofdmsim.scenario.replays import transmitters
from ofdmsim.storage.kinds import CHANNEL_PICTURE
from ofdmsim.streams import Streams
from ofdmsim.waveform.ofdm import subcarrier_frequencies

_RANGE_DB = 40
_MOST_ROWS, _INSTANTS = 6, 200
_BLUE, _RED = "#0072B2", "#D55E00"


def draw_channels(point: Point, title: str, path: Path) -> None:
    """The multipath alone, at unit power: no offset, radio or noise."""
    every = list(transmitters(point.scene))
    shown, streams = every[:_MOST_ROWS], Streams(point.seed, [0])
    scopes = point.scene.streams_of(streams)
    scopes += [streams.within(f"interferer {key[1]}") for key, _ in every[len(scopes) :]]
    with matplotlib.rc_context({"font.size": 9, "axes.titlesize": 9.5}):
        figure = Figure((13, 0.4 + 3.4 * len(shown)), layout="constrained")
        rows = figure.subplots(len(shown), 3, squeeze=False)
        for row, (key, source), own in zip(rows, shown, scopes, strict=False):
            label = literal(f"{key[-2]}: ") if len(key) > 1 else ""
            scattering = measure_scattering(source, own)
            _draw_profile(row[0], scattering, source, label)
            _draw_scattering(row[1], scattering, source)
            row[1].set_xlim(row[0].get_xlim())
            _draw_response(row[2], source, own)
        rest = f" (the first {len(shown)} of {len(every)} transmitters)" * (len(every) > len(shown))
        figure.suptitle(literal(title + rest))
    save_figure(figure, path, CHANNEL_PICTURE)


def _draw_profile(axes: Axes, scattering: Scattering, source: Source, label: str) -> None:
    to_ns, powers = 1e9 / source.waveform.sample_rate_hz, scattering.powers.sum(axis=1)
    levels = _decibels(powers)
    floor, seen = levels.max() - _RANGE_DB, levels > levels.max() - _RANGE_DB
    axes.vlines(to_ns * scattering.delays[seen], floor, levels[seen], color=_BLUE)
    axes.plot(to_ns * scattering.delays[seen], levels[seen], ".", color=_BLUE)
    if (prefix := source.waveform.cyclic_prefix) < 1.5 * scattering.delays[seen].max(initial=0):
        axes.axvline(to_ns * prefix, color=_RED, linestyle="--", label="End of the cyclic prefix")
        axes.legend(loc="lower right")
    spread = to_ns * source.prior.profile.rms_spread
    title = f"{label}Delay profile of {scattering.trials} trials (RMS spread {spread:.0f} ns)"
    axes.set(title=title, xlabel="Delay (ns)")
    axes.update_datalim([(0, floor), (to_ns, floor)])  # at least one sample, from 0
    axes.autoscale_view()
    axes.set(ylabel="Power (dB)", ylim=(floor, levels.max() + 3))
    axes.grid(alpha=0.3)


def _draw_scattering(axes: Axes, scattering: Scattering, source: Source) -> None:
    waveform = source.waveform
    delays = 1e9 * scattering.delays / waveform.sample_rate_hz
    to_hz = waveform.sample_rate_hz / waveform.symbol_samples
    levels = _decibels(scattering.powers)
    levels -= levels.max()
    shifts = to_hz * scattering.shifts
    _image(axes, delays, shifts, levels.T, (-_RANGE_DB, 0), "Power (dB of the peak)")
    reach = 1.2 * np.abs(shifts[levels.max(axis=0) > -_RANGE_DB]).max()
    reach = float(np.clip(reach, 10 * (shifts[1] - shifts[0]), shifts[-1]))
    resolution = f"resolution {2 * to_hz / scattering.symbols:,.0f} Hz"
    axes.set(title=f"Scattering function ({resolution})", ylim=(-reach, reach))
    axes.set(xlabel="Delay (ns)", ylabel="Doppler shift (Hz)")


def _draw_response(axes: Axes, source: Source, streams: Streams) -> None:
    waveform = source.waveform
    per_symbol = -(-_INSTANTS // waveform.symbols)
    levels = _decibels(power(first_response(source, streams, per_symbol)))
    step_ms = 1e3 * waveform.symbol_samples / waveform.sample_rate_hz / per_symbol
    cycles = subcarrier_frequencies(waveform.subcarriers)[waveform.span]
    times, top = step_ms * (np.arange(len(levels)) + 0.5), float(np.ceil(levels.max()))
    frequencies = cycles * waveform.sample_rate_hz / 1e6
    _image(axes, times, frequencies, levels.T, (top - 30, top), "Gain (dB)")
    axes.set(title="The first link in the first trial", xlabel="Time (ms)")
    axes.set(ylabel="Frequency (MHz)")


def _image(
    axes: Axes,
    x: RealArray,
    y: RealArray,
    levels: RealArray,
    limits: tuple[float, float],
    label: str,
) -> None:
    mesh = axes.pcolormesh(x, y, levels, vmin=limits[0], vmax=limits[1], rasterized=True)
    axes.set_facecolor(mesh.cmap(0.0))
    axes.figure.colorbar(mesh, ax=axes, label=label, pad=0.01)


def _decibels(powers: RealArray) -> RealArray:
    return np.asarray(10 * np.log10(np.maximum(powers, 1e-30)))
