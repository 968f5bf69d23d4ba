"""The arrays behind the picture of a recording."""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray, hermitian, power, transform
from ofdmsim.offline.reception import Reception, mean_response
from ofdmsim.recordings.recording import Recording
from ofdmsim.waveform.ofdm import to_subcarriers
from ofdmsim.waveform.spreading_blocks import SpreadingBlocks

_BINS, _COLUMNS, _AVERAGED = 128, 800, 16
_PADDING = 8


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


def periodogram(values: ComplexArray) -> tuple[RealArray, RealArray]:
    """Along the last axis, tapered and summed over the others: cycles a step, and power."""
    length = values.shape[-1]
    rows = values.reshape(-1, length)
    rows = rows[:: max(1, rows.size // 2**16)]
    spectra = np.fft.fft(rows * np.hanning(length + 2)[1:-1], _PADDING * length)
    cycles = np.fft.fftfreq(_PADDING * length)
    return np.fft.fftshift(cycles), np.fft.fftshift(power(spectra).sum(axis=0))
