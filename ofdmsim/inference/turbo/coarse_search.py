"""A rough offset and delay profile: under the right offset, the pilots gather on a few delays."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import RealArray, hermitian, power
from ofdmsim.inference.offset_search import OffsetSearch, candidate_grid
from ofdmsim.inference.turbo.known import FINE_STEP, Known, log_prior
from ofdmsim.inference.turbo.spectra import DELAYS_PER_LOBE

_STEP = 0.2  # subcarriers
_MOST_OFFSETS = 128  # for each oscillator


@dataclass(frozen=True)
class Glimpse:
    offsets: RealArray  # those on the fine grid that are worth a closer look
    delay_powers: RealArray  # of a link, under the likeliest offset
    most_power: float  # what a link would have if there were no noise
    pilot_energy: float  # on a subcarrier, over all streams


def search_coarsely(known: Known, delays: RealArray, limit: float) -> Glimpse:
    sent = (known.symbols * known.rows[:, None]).astype(np.complex64)
    looks, rx = len(known.tiles) * max(1, sent.any(axis=-1).sum()), known.received.shape[1]
    energies = np.array([power(sent[..., t.subcarriers]).sum(axis=-1) for t in known.tiles], float)
    norm, excesses, totals = (energies**2).sum() + 1e-30, [], []

    def likelihood(offsets: RealArray) -> RealArray:
        """With the best power on each delay, against a flat periodogram."""
        rows, found, chance, total = known.derotated(offsets), 0, 1e-20, 0
        for tile in known.tiles:
            used = np.asarray(sent[..., tile.subcarriers].any(axis=(0, 1)))
            used[0] = True  # never none
            own, seen = (part[..., tile.subcarriers][..., used] for part in (sent, rows))
            atoms = hermitian(tile.shape.atoms(delays)[:, used]).astype(np.complex64)
            products = seen[:, :, :, None] * own.conj()[:, None, None]
            matched = power(products.reshape(-1, len(atoms)) @ atoms)
            found += matched.reshape(*products.shape[:-1], -1).sum(axis=(0, 3)) / norm
            chance += power(products).sum(axis=(0, 3, 4))[..., None] / norm
            total += (power(seen) * (own != 0).any(axis=1)[:, None, None]).sum(axis=(0, 3))
        excesses.append(found - chance * (1 + 2 / np.sqrt(looks * rx)))
        totals.append(total / (energies.sum() + 1e-30))
        ratio = np.maximum(found / chance, 1)
        return np.asarray(looks / DELAYS_PER_LOBE * (ratio - 1 - np.log(ratio)).sum(axis=-1)[None])

    search = OffsetSearch(candidate_grid(limit, _STEP), known.shared)
    scores = search.scores(likelihood)[0]
    best = np.broadcast_to((scores + log_prior(search.candidates)).argmax(axis=-1), rx)
    excess, total = (np.hstack(parts)[range(rx), best].mean(axis=0) for parts in (excesses, totals))
    cells = sum(sent[..., tile.subcarriers].any(axis=1).sum() for tile in known.tiles)
    return Glimpse(
        _near_the_peaks(scores, search.candidates),
        np.maximum(excess, 0) / DELAYS_PER_LOBE,
        max(float(total), 1e-6),
        float(energies.sum() / cells) if cells else 1.0,
    )


def _near_the_peaks(scores: RealArray, candidates: RealArray) -> RealArray:
    """Fine offsets that score within a quarter of an oscillator's best, or within chance of it."""
    fine, peaks = candidate_grid(candidates[-1], FINE_STEP), scores.max(axis=-1, keepdims=True)
    lags = (peaks - scores) / (0.25 * peaks + 10)
    lag = np.min([np.interp(fine, candidates, own) for own in lags], axis=0)
    count = np.clip(np.sum(lag < 1), 1, _MOST_OFFSETS * len(lags))
    return np.sort(fine[np.argsort(lag + 0.3 * abs(fine))[:count]])
