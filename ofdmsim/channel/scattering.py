"""A channel's power by delay and Doppler shift, measured on what the simulator draws."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ofdmsim.arrays import COMPLEX_BYTES, ComplexArray, RealArray, power
from ofdmsim.channel.files.replay import Replay
from ofdmsim.channel.source import Source
from ofdmsim.channel.stretch import Stretch
from ofdmsim.filtering.bases import polynomial_terms, polynomials
from ofdmsim.streams import Streams
from ofdmsim.waveform.ofdm import delay_signatures

_CYCLES = 24  # of the maximum Doppler frequency, in a record
_SYMBOLS_OF_BLOCK_FADING = 512
_MOST_SYMBOLS, _RECORD_BYTES = 8192, 5e7  # the limits of one trial's record
_MOST_TRIALS, _TOTAL_BYTES = 200, 5e8
_DELAY_BINS = 96
_TOLERANCE = 1e-3  # of a gain's polynomial expansion


@dataclass(frozen=True)
class Scattering:
    powers: RealArray  # (delay, shift): shares of a link's nominal power
    delays: RealArray  # the bins' centres, in samples
    shifts: RealArray  # in cycles per symbol
    trials: int
    symbols: int  # of each trial's record; a Hann window over them spreads every line


def measure_scattering(source: Source, streams: Streams) -> Scattering:
    """The mean periodogram of the paths' gains, over records longer than a frame if it can."""
    source, stretch = _long_record(source)
    doppler, longest = source.prior.fading.doppler, source.prior.profile.delays.max()
    per_symbol = 1 + int(4 * doppler)
    steps = per_symbol * stretch.symbols
    window = scipy.signal.windows.hann(steps + 2)[1:-1]
    size, width = max(256, 2 * steps), max(longest, 1.0) / (_DELAY_BINS - 1)
    trials = int(np.clip(_TOTAL_BYTES // _bytes(source, stretch), 1, _MOST_TRIALS))
    powers = np.zeros((_DELAY_BINS, size))
    for trial in range(trials):
        gains, delays = _draw(source, stretch, replace(streams, trials=[trial]), per_symbol)
        spectra = power(scipy.fft.fft(np.moveaxis(gains, 0, -1) * window, size))
        # Delays that drift are taken where they are in the middle of the record.
        bins = np.rint(delays[len(delays) // 2] / width).astype(int).clip(0, _DELAY_BINS - 1)
        np.add.at(powers, bins, spectra / (size * (window @ window) * bins[..., 0].size * trials))
    shifts = scipy.fft.fftshift(scipy.fft.fftfreq(size, 1 / per_symbol))
    return Scattering(
        scipy.fft.fftshift(powers, 1),
        width * np.arange(_DELAY_BINS),
        shifts,
        trials,
        stretch.symbols,
    )


def first_response(source: Source, streams: Streams, per_symbol: int) -> ComplexArray:
    """The first link's frequency response over the first trial's frame: (time, subcarrier)."""
    waveform = source.waveform
    stretch = _whole_symbols(source, waveform.symbols, source.starts[-1] + waveform.symbols)
    gains, delays = _draw(source, stretch, replace(streams, trials=[0]), per_symbol)
    rows = [
        own @ delay_signatures(at[0, 0], waveform.subcarriers)[:, waveform.span]
        for own, at in zip(np.split(gains[:, 0, 0], waveform.symbols), delays, strict=True)
    ]
    return np.concatenate(rows)


def _long_record(source: Source) -> tuple[Source, Stretch]:
    fading, doppler = source.multipath.fading, source.prior.fading.doppler
    room = _RECORD_BYTES / _bytes(source, _whole_symbols(source, 1, 1))
    wanted = _CYCLES / doppler if doppler else _SYMBOLS_OF_BLOCK_FADING
    symbols = max(1, int(min(wanted, _MOST_SYMBOLS, room)))
    if isinstance(fading, Replay) and fading.steps > 1:
        held = int(fading.steps / fading.steps_per_symbol)
        symbols = min(symbols, max(held, source.waveform.symbols))
        fading = fading.dealt(fading.steps_for(symbols), fading.cycles)
        source = replace(source, multipath=replace(source.multipath, fading=fading))
    return source, _whole_symbols(source, symbols, symbols)


def _whole_symbols(source: Source, symbols: int, horizon: int) -> Stretch:
    whole, prefix = source.waveform.symbol_samples, source.waveform.cyclic_prefix
    terms = min(whole, polynomial_terms(source.multipath.fading.doppler, _TOLERANCE))
    return Stretch(symbols, whole, prefix, whole, terms, horizon)


def _bytes(source: Source, stretch: Stretch) -> int:
    paths = source.rx * source.waveform.tx * source.multipath.profile.paths
    return COMPLEX_BYTES * paths * stretch.symbols * stretch.terms


def _draw(
    source: Source, stretch: Stretch, streams: Streams, per_symbol: int
) -> tuple[ComplexArray, RealArray]:
    """One trial's gains (time, rx, tx, path), and their delays (symbol, rx, tx, path)."""
    links, profile = source.at_antennas.links, source.multipath.profile
    paths = source.multipath.fading.draw(links, stretch, streams)
    samples = ((np.arange(per_symbol) + 0.5) * stretch.samples / per_symbol).astype(int)
    gains = paths.coefficients[0] @ polynomials(stretch.terms, stretch.samples)[:, samples]
    gains = np.moveaxis(gains, -1, 1).reshape(-1, *links.shape) * np.sqrt(profile.powers)
    delays = profile.delays if paths.delays is None else paths.delays[0]
    return gains, np.broadcast_to(delays, (stretch.symbols, *links.shape))
