"""The Cramér-Rao bound on the offsets, with the gains integrated out (docs/methods/em.md)."""

import numpy as np

from ofdmsim.arrays import ComplexArray, RealArray
from ofdmsim.bounds.known_frame import LEAST_INFORMATION, KnownFrameBound, weighted_grams
from ofdmsim.channel.model import Model
from ofdmsim.errors import SettingError
from ofdmsim.inference.bem.training import unit_phases


class MarginalCrb(KnownFrameBound):
    """The Cramér-Rao bound on the CFO, with every symbol known; tighter than `hcrb`."""

    def check(self, model: Model) -> None:
        if model.oscillator.sharing == "none":
            raise SettingError(
                "'crb' bounds the error in an offset, and there is none; add a cfo section or "
                "remove the bound"
            )
        super().check(model)

    def at_antenna(
        self, model: Model, symbols: ComplexArray, cfo: RealArray
    ) -> dict[str, RealArray]:
        """The samples have the covariance C = V V^H + noise I, and D = diag(phase). Then

            Fisher[a, b] = 2 Re tr(A0[a, b] A2[b, a] - A1[a, b] A1[b, a])
            A0 = V^H C^-1 V,    A1 = V^H C^-1 D V,    A2 = V^H D C^-1 D V

        where [a, b] picks the unknowns of the links with the offsets a and b.
        """
        phases = unit_phases(model, symbols.shape[1])
        centred = phases - phases.mean()  # the same bound, with less cancellation
        plain, first, second = weighted_grams(model, symbols, cfo, [centred**n for n in range(3)])
        system = plain + np.eye(plain.shape[-1])
        a0, a1 = np.split(np.linalg.solve(system, np.concatenate([plain, first], axis=-1)), 2, -1)
        a2 = second - first @ a1
        terms = 2 * (a0 * np.swapaxes(a2, 1, 2) - a1 * np.swapaxes(a1, 1, 2)).real
        membership = model.oscillator.membership(model.waveform)
        of_unknown = np.repeat(membership, plain.shape[-1] // len(membership), axis=0)
        fisher = of_unknown.T @ terms @ of_unknown
        covariance = np.linalg.inv(fisher + LEAST_INFORMATION * np.eye(fisher.shape[-1]))
        return {"mse_cfo": (np.diagonal(covariance, axis1=1, axis2=2) @ membership.T)[:, None]}


BOUND = MarginalCrb
