"""How many tones a set of records holds, and at which frequencies: MDL and ESPRIT."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ofdmsim.arrays import ComplexArray, RealArray


def tone_frequencies(
    records: ComplexArray, window: int, most: int, count: int | None = None
) -> RealArray:
    """Frequencies, in cycles per sample, of the tones common to records (record, sample).

    Every run of `window` samples is a snapshot, forwards and backwards, so that tones separate
    even in one record. Without a `count`, MDL chooses one from 1 to `most` < `window`.
    """
    snapshots = sliding_window_view(records, window, axis=-1).reshape(-1, window)
    covariance = snapshots.T @ snapshots.conj()
    values, vectors = np.linalg.eigh(covariance + covariance[::-1, ::-1].conj())
    count = count or mdl_count(values[::-1], len(snapshots), most)
    return esprit(vectors[:, -count:])


def mdl_count(eigenvalues: RealArray, snapshots: int, most: int) -> int:
    """How many descending eigenvalues stand above a flat floor, by minimum description length."""
    size, counts = len(eigenvalues), np.arange(1, most + 1)
    values = np.maximum(eigenvalues, 1e-13 * eigenvalues[0] + 1e-300)
    unevenness = [np.log(values[n:].mean()) - np.log(values[n:]).mean() for n in counts]
    misfit = snapshots * (size - counts) * np.array(unevenness)
    parameters = counts * (2 * size - counts + 1) / 2  # forward-backward averaging halves them
    return int(counts[np.argmin(misfit + parameters * np.log(snapshots) / 2)])


def esprit(subspace: ComplexArray) -> RealArray:
    """The frequencies of the tones that span (sample, tone): a shift by one sample turns each."""
    shift = np.linalg.lstsq(subspace[:-1], subspace[1:])[0]
    return np.asarray(np.angle(np.linalg.eigvals(shift)) / (2 * np.pi))
