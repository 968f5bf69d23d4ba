"""Which symbols' data are admitted to channel estimation, outwards from the pilots."""

import numpy as np

from ofdmsim.detectors.interface import Decisions
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.window import SoftSymbols, Window


def admit(window: Window, decisions: Decisions) -> SoftSymbols:
    """Take over the decisions of the admitted symbols, and of those that can now be trusted.

    A symbol admitted with a poor channel would reinforce its own wrong decisions. So those with the
    least predicted channel error come first, once the channel has nearly converged on the symbols
    before them.
    """
    old, data_symbols = window.symbols, window.inputs.data_symbols
    errors, taken = window.errors[data_symbols], old.admitted[data_symbols]
    if (waiting := ~taken).any():
        ready = (
            window.update_power < constants.READY_TO_GROW
            or window.rounds % constants.MOST_WAIT == 1
        )
        next_in_line = constants.NEXT_IN_LINE * errors[waiting].min() * ready
        limit = max(next_in_line, constants.HARMLESS_ERROR * window.noise.variance)
        remaining = np.asarray(decisions.variance).sum(axis=(1, 2))
        decided = remaining < constants.DECIDED * old.variance[data_symbols].sum(axis=(1, 2))
        taken |= (errors <= limit) | decided
    moments = {name: getattr(old, name).copy() for name in ("mean", "variance", "covariance")}
    for name, values in moments.items():
        values[data_symbols[taken]] = getattr(decisions, name)[taken]
    admitted = old.admitted
    admitted[data_symbols] = taken
    return SoftSymbols(**moments, ages=old.ages + admitted)
