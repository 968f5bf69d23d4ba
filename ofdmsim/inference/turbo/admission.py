"""Which symbols' data the channel is learnt from: it grows outwards from the pilots."""

import numpy as np

from ofdmsim.detectors.interface import Decisions
from ofdmsim.inference.turbo import constants
from ofdmsim.inference.turbo.window import SoftSymbols, Window


def admit(window: Window, decisions: Decisions) -> SoftSymbols:
    """Take over the decisions of the admitted symbols, and of those that can now be trusted.

    A symbol that came in with a poor channel would confirm its own wrong guess. So the others
    follow the best known first, once the channel has all but come to rest on those before them.
    """
    old, carrying = window.symbols, window.inputs.carrying
    errors, taken = window.errors[carrying], old.admitted[carrying]
    if (waiting := ~taken).any():
        ready = window.move < constants.READY_TO_GROW or window.rounds % constants.MOST_WAIT == 1
        next_in_line = constants.NEXT_IN_LINE * errors[waiting].min() * ready
        limit = max(next_in_line, constants.HARMLESS_ERROR * window.noise.variance)
        left = np.asarray(decisions.variance).sum(axis=(1, 2))
        taken |= (errors <= limit) | (
            left < constants.DECIDED * old.variance[carrying].sum(axis=(1, 2))
        )
    moments = {name: getattr(old, name).copy() for name in ("mean", "variance", "covariance")}
    for name, values in moments.items():
        values[carrying[taken]] = getattr(decisions, name)[taken]
    admitted = old.admitted
    admitted[carrying] = taken
    return SoftSymbols(**moments, ages=old.ages + admitted)
