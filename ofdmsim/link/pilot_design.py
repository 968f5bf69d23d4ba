"""Pilots as a design choice: a boost, pilots on top of the data, or a plug-in (docs/pilots.md).

An element carries x = p + sqrt(a) d, for a known p, a QAM symbol d and the data's share a. Every
design has the same mean energy. Inside the simulator the strongest data keep unit energy, as the
detectors expect, and the noise is scaled with the pilots instead.
"""

import hashlib
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from ofdmsim.errors import SettingError
from ofdmsim.link.grid import Pattern, PilotDesign, Waveform
from ofdmsim.link.ofdm import Constellation
from ofdmsim.numerics.arrays import ComplexArray, RealArray, power
from ofdmsim.options import Options

_ENERGY_TOLERANCE = 0.01


class Pilots(Options):
    """A pilot pattern of your own. Subclass this, declare options as fields, and write `design`."""

    revision: ClassVar[int] = 1

    def design(self, sequence: ComplexArray) -> tuple[ComplexArray, RealArray]:
        """One user's known symbols p, and the data's share a of each element's power.

        All three arrays are (symbol, tx, subcarrier of the user). `sequence` is random QPSK that
        the receiver knows, fresh in each trial; the shares must not depend on it. The mean of
        |p|^2 + a must be 1. An element whose share is 0 carries no data.
        """
        raise SettingError(f"{type(self).__name__} must define design(self, sequence)")


def with_levels(waveform: Waveform, boost_db: float, superimposed: float) -> Waveform:
    """With stronger pilots, and with this share of each data element's power a known sequence."""
    known = waveform.known
    levels = np.where(known, 10 ** (boost_db / 10), superimposed / (1 - superimposed))
    design = PilotDesign(
        values=partial(np.multiply, np.sqrt(levels)),
        shares=1.0 - known,
        overlaid=~known & (superimposed > 0),
        energy=float(np.mean(levels + ~known)),
    )
    return replace(waveform, design=design)


def with_plug_in(waveform: Waveform, pilots: Pilots, name: str) -> Waveform:
    """The plug-in's design in place of the training and the comb."""
    sequence = np.random.default_rng(0).choice(Constellation(2).points, waveform.known.shape)
    values, shares = _checked(pilots, name, sequence)
    strongest = float(shares.max()) or 1.0
    design = PilotDesign(
        values=partial(_values, pilots, name, shares),
        shares=shares / strongest,
        overlaid=(shares > 0) & (values != 0),
        energy=1 / strongest,
        digest=hashlib.sha256((np.round([values, shares], 9) + 0.0).tobytes()).hexdigest(),
    )
    return replace(waveform.with_pattern(Pattern(shares == 0)), design=design)


def _values(pilots: Pilots, name: str, shares: RealArray, sequence: ComplexArray) -> ComplexArray:
    values, now = _checked(pilots, name, sequence)
    if not np.array_equal(now, shares):
        raise SettingError(f"pilots '{name}' gave other data shares for another sequence")
    return np.asarray(values / np.sqrt(shares.max() or 1.0))


def _checked(pilots: Pilots, name: str, sequence: ComplexArray) -> tuple[ComplexArray, RealArray]:
    who = f"pilots '{name}'"
    try:
        given = pilots.design(sequence.copy())
    except Exception as error:
        raise SettingError(f"{who} failed: {type(error).__name__}: {error}") from error
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise SettingError(
            f"{who} must return two arrays: the known symbols, and the data's shares"
        )
    values, shares = arrays = [np.asarray(part) for part in given]
    for part, array, kinds in zip(("symbols", "shares"), arrays, ("biufc", "biuf"), strict=True):
        if array.shape != sequence.shape:
            raise SettingError(
                f"{who} gave {part} of shape {array.shape}; expected (symbol, tx, subcarrier) = "
                f"{sequence.shape}"
            )
        if array.dtype.kind not in kinds or not np.isfinite(array).all():
            raise SettingError(f"{who} gave {part} of type {array.dtype}, or not all finite")
    if (shares < 0).any():
        raise SettingError(f"{who} gave a negative share of power")
    energy = float(power(values.astype(complex)).mean() + shares.mean())
    if abs(energy - 1) > _ENERGY_TOLERANCE:
        raise SettingError(
            f"{who} gave a mean power of {energy:.4g}; |symbols|^2 + shares must average to 1"
        )
    return values.astype(complex), shares.astype(float)
