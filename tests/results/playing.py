"""Stopping rules played on made-up trials, whose curves are known and cost nothing."""

from functools import cache

import numpy as np
import scipy

from ofdmsim.campaign.batches import Shard, find_needs
from ofdmsim.results.api import Results
from ofdmsim.results.metrics import block_scores, efficiency_scores
from ofdmsim.results.provenance import Manifest
from ofdmsim.results.screening import Part
from ofdmsim.results.trials import Ledger, TrialTable
from tests.setups import generator, scenario

CODED = {
    "nr": {"prbs": 1, "mcs": 5},
    "channel": {"fdT": 0},
    "receivers": {"ours": {"estimator": "lmmse"}, "rival": {"estimator": "ls"}},
}


def manifest_of(**keys):
    return Manifest.of(scenario(CODED | keys))


def play(manifest, passes, ranks=None):
    """`passes(settings, label, trials)` tells which blocks arrive."""

    def scores(settings, label, trials):
        right = passes(settings, label, trials)[:, None]
        blocks = block_scores(right, right, np.ones(right.shape, int))
        return blocks | efficiency_scores(blocks, np.ones(1), np.ones(1))

    return play_scores(manifest, scores, ranks)


def play_scores(manifest, scores_of, ranks=None):
    """`ranks(trials)` gives the effective SINRs of a range, for a scenario that screens."""
    ledger = Ledger()
    while needs := find_needs(manifest, ledger, Shard(), lambda *_: True):
        for need in needs:
            if need.spans:
                parts = {span[:2]: Part.of(span, ranks(range(*span[:2]))) for span in need.spans}
                ledger.screening(need.cells[0].screening).add(parts)
                continue
            for cell in need.cells:
                label = manifest.receivers[cell.receiver]
                scores = scores_of(manifest.points[cell.point], label, need.trials)
                ledger.add(cell.key, TrialTable(need.trials, scores))
    return Results.of(ledger.results(manifest))


@cache
def luck(*labels):
    return generator(*labels).standard_normal(20_000)


def waterfalls(seed, spread_db, correlation=0.9, crossings_db=(9.3, 10.6), floor=0.0):
    """Each block needs an SNR that is Gaussian in dB. The BLER is 0.1 at `crossings_db`."""

    def passes(settings, label, trials):
        which = ("ours", "rival").index(label)
        own = correlation**0.5 * luck(seed, 9) + (1 - correlation) ** 0.5 * luck(seed, which)
        needed = crossings_db[which] + spread_db * (own[trials] - scipy.special.ndtri(0.9))
        return (settings["snr_db"] > needed) & (scipy.special.ndtr(luck(seed, 8)[trials]) > floor)

    return passes
