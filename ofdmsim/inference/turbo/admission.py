"""Which symbols' data are admitted to channel estimation, outwards from the pilots."""

import numpy as np

from ofdmsim.arrays import BoolArray
from ofdmsim.detectors.interface import Decisions
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.window import SoftSymbols, Window


def admit(window: Window, decisions: Decisions) -> SoftSymbols:
    """The new soft symbols: the decisions of those admitted so far, and of any that join now."""
    old, data_symbols = window.symbols, window.inputs.data_symbols
    chosen = old.admitted[data_symbols]
    if not chosen.all():
        chosen |= _reliable(window, decisions, waiting=~chosen)
    moments = {name: getattr(old, name).copy() for name in ("mean", "variance", "covariance")}
    for name, values in moments.items():
        values[data_symbols[chosen]] = getattr(decisions, name)[chosen]
    admitted = old.admitted
    admitted[data_symbols] = chosen
    return SoftSymbols(**moments, ages=old.ages + admitted)


def _reliable(window: Window, decisions: Decisions, waiting: BoolArray) -> BoolArray:
    """The data symbols that have a small predicted channel error, or nearly certain decisions.

    A symbol admitted with a poor channel would reinforce its own wrong decisions. So those with the
    least error come first, once the channel has nearly converged on the symbols before them.
    """
    data_symbols = window.inputs.data_symbols
    errors = window.errors[data_symbols]
    ready = (
        window.update_power < constants.READY_TO_GROW or window.rounds % constants.MOST_WAIT == 1
    )
    next_in_line = constants.NEXT_IN_LINE * errors[waiting].min() * ready
    limit = max(next_in_line, constants.HARMLESS_ERROR * window.noise.variance)
    prior_variance = window.symbols.variance[data_symbols].sum(axis=(1, 2))
    posterior_variance = np.asarray(decisions.variance).sum(axis=(1, 2))
    return np.asarray((errors <= limit) | (posterior_variance < constants.DECIDED * prior_variance))
