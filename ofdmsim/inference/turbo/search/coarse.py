"""A coarse CFO and delay profile: the right CFO concentrates the pilots' energy in delay."""

from dataclasses import dataclass

import numpy as np

from ofdmsim.arrays import IntArray, RealArray, power
from ofdmsim.inference.offset_search import OffsetSearch, candidate_grid
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.search.pilots import PilotSymbols, log_prior

_MOST_OFFSETS = 128  # for each oscillator


@dataclass(frozen=True)
class CoarseProfile:
    """Of one source, under the likeliest offset."""

    delay_powers: RealArray  # of a link
    most_power: float  # what a link would have if there were no noise
    pilot_energy: float  # on a subcarrier, over all streams


def search_coarsely(
    group: list[PilotSymbols], delays: RealArray, limit: float
) -> tuple[RealArray, list[CoarseProfile]]:
    """For sources with a common offset: the fine search's candidates, and their profiles."""
    sources = [_Periodograms(pilots, delays) for pilots in group]
    search = OffsetSearch(
        candidate_grid(limit, constants.COARSE_STEP), group[0].config.shared_oscillator
    )
    scores = np.sum([search.scores(source.likelihood)[0] for source in sources], axis=0)
    best = (scores + log_prior(search.candidates)).argmax(axis=-1)
    return _near_the_peaks(scores, search.candidates), [source.profile(best) for source in sources]


class _Periodograms:
    """One source's delay periodograms, kept for each candidate that `likelihood` has scored."""

    def __init__(self, pilots: PilotSymbols, delays: RealArray) -> None:
        self._pilots, self._delays = pilots, delays
        sent = (pilots.symbols * pilots.clear[:, None]).astype(np.complex64)
        self._sent = [sent[..., tile.places] for tile in pilots.tiles]
        self._averages = len(pilots.tiles) * max(1, sent.any(axis=-1).sum())
        self._energies = np.array([power(own).sum(axis=-1) for own in self._sent], float)
        self._excesses: list[RealArray] = []
        self._totals: list[RealArray] = []

    def likelihood(self, offsets: RealArray) -> RealArray:
        """The generalised log-likelihood ratio of the best delay profile against a flat one."""
        spectra, norm = self._pilots.derotated(offsets), (self._energies**2).sum() + 1e-30
        found, floor, total = 0, 1e-20, 0
        for tile, sent in zip(self._pilots.tiles, self._sent, strict=True):
            used = np.asarray(sent.any(axis=(0, 1)))
            used[0] = True  # never none
            own, received = sent[..., used], spectra[..., tile.places][..., used]
            atoms = tile.shape.atoms(self._delays).matched[used]
            products = received[:, :, :, None] * own.conj()[:, None, None]
            matched = power(products.reshape(-1, len(atoms)) @ atoms)
            found += matched.reshape(*products.shape[:-1], -1).sum(axis=(0, 3)) / norm
            floor += power(products).sum(axis=(0, 3, 4))[..., None] / norm
            total += (power(received) * (own != 0).any(axis=1)[:, None, None]).sum(axis=(0, 3))
        self._excesses.append(found - floor * (1 + 2 / np.sqrt(self._averages * spectra.shape[1])))
        self._totals.append(total / (self._energies.sum() + 1e-30))
        ratio = np.maximum(found / floor, 1)
        gains = (ratio - 1 - np.log(ratio)).sum(axis=-1)
        return np.asarray(self._averages / constants.DELAYS_PER_LOBE * gains[None])

    def profile(self, best: IntArray) -> CoarseProfile:
        """`best` indexes the candidates, for each oscillator."""
        antennas = np.arange(self._pilots.received.shape[1])
        excess = np.hstack(self._excesses)[antennas, best].mean(axis=0)
        total = np.hstack(self._totals)[antennas, best].mean()
        elements = sum(sent.any(axis=1).sum() for sent in self._sent)
        energy = float(self._energies.sum() / elements) if elements else 1.0
        return CoarseProfile(
            np.maximum(excess, 0) / constants.DELAYS_PER_LOBE, max(float(total), 1e-6), energy
        )


def _near_the_peaks(scores: RealArray, candidates: RealArray) -> RealArray:
    """Fine offsets that score within a quarter of an oscillator's best, or within chance of it."""
    fine = candidate_grid(candidates[-1], constants.FINE_STEP)
    peaks = scores.max(axis=-1, keepdims=True)
    deficits = (peaks - scores) / (0.25 * peaks + 10)
    deficit = np.min([np.interp(fine, candidates, own) for own in deficits], axis=0)
    count = np.clip(np.sum(deficit < 1), 1, _MOST_OFFSETS * len(deficits))
    return np.sort(fine[np.argsort(deficit + 0.3 * abs(fine))[:count]])
